"""A `scan` in the expression graph, with its gradient.

The body is translated once, for one step. Only what lies on a cycle through the states has to run in sequence, and
becomes one node with a kernel of its own. All the rest is repeated for every time as ordinary vectorised nodes.
"""
