"""Lattices, graphs, kernels and the system classes."""
