"""Non-Gaussian distributions that Gaussian blocks can handle, through an auxiliary variable or a linear predictor.

Each has one module, and one line in `table`.
"""
