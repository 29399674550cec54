"""The expression graph, what can be proved about it, and its translation from PyTensor."""
