"""Finds groups of variables (Gibbs blocks) with a tractable full conditional, by analysing the model's graph.

Each kind of block derives its conditional distribution symbolically. If the model lacks the structure that it needs, it
raises `Declined` with the reason.
"""
