"""How a model moves in time, read from its graph. `dynamics.py` has the description, and says how to use it."""
