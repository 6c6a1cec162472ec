"""Subcontrollers as JSON, MAT and C files."""
