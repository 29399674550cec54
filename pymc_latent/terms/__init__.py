"""The pieces that a model is read into."""
