"""Non-Gaussian distributions that the Gaussian samplers handle by data augmentation or by a Gaussian proposal.

Each has one module here, and one line in the module `table`.
"""
