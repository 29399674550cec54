"""Blocks: groups of variables whose full conditional is derived from the model's graph, or declined with a reason."""
