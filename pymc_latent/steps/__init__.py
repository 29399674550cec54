"""Our PyMC step methods. Most run compiled kernels on a block of variables whose conditional has been proved."""
