"""The scalar graph: its table of operations, its interpreter, and the walks over it."""
