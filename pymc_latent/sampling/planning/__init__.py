"""Chooses a sampler for each of a model's variables: `stages.py` decides, and `assign.py` builds the step methods."""
