"""Markov chains that can be continued, whether their steps are compiled or run in Python."""
