"""Metropolis and Hamiltonian moves, on any log-density that is a list of kernels."""
