"""Updates that sum over regimes, or over finite sets of candidate values for regime parameters or local scales."""
