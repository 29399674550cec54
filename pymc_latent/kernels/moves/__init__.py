"""Compiled Metropolis and Hamiltonian moves, for any log-density that a list of kernels computes."""
