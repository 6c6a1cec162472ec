"""Norms, responses and checks of a finished controller."""
