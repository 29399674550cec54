"""Generated models, on which our reading must agree with PyMC. Run `python -m tests.differential --help`."""
