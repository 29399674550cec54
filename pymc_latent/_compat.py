"""Every difference between PyMC 5 and 6, and every use of their private names."""

import pymc as pm

PYMC6 = int(pm.__version__.split(".")[0]) >= 6
