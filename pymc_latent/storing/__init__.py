"""What a result stores so that a factory's model can be built again: data and plain settings, and never code."""
