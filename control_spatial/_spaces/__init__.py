"""Lattices and graphs, and the signals and operators that live on them."""
