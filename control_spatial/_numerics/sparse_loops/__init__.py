"""Loops that are too large for dense matrices."""
