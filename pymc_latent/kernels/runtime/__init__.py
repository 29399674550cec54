"""The base of all compiled kernels: their calling convention, disk cache, random numbers and vector arithmetic.

No other folder imports Numba or llvmlite.
"""
