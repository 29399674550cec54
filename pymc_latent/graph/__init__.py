"""The expression graph of a model: its translation from PyTensor, its symbolic algebra and its evaluation."""
