"""The PyTensor graphs that models of one structure share. They hold no model and no data."""
