"""Filters that take a model one scalar equation at a time, in the order in which its data became known."""
