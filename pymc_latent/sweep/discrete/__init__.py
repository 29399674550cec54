"""Updates that sum over discrete values: regimes, and candidates for change points' parameters or local scales."""
