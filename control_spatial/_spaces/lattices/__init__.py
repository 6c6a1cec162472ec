"""Rings, tori and infinite lattices, and their kernels."""
