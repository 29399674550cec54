"""Turns blocks into actions, puts those in order, and runs them."""
