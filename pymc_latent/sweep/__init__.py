"""Builds the compiled routines (kernels) that update each Gibbs block, orders them into a sweep, and runs them."""
