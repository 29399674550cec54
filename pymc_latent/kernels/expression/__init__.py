"""Compiled code for the expression graph: its table of operations, its interpreter and its traversals."""
