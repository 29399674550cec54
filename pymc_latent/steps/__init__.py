"""Our PyMC step methods. Most run compiled code on variables whose full conditional is derived from the model."""
