"""Terms that are Gaussian given an auxiliary variable: one module each, and one line in `table`."""
