"""Chooses a model's steps: `stages.py` plans the moves, and `assign.py` builds the steps from that plan."""
