"""Searches and integrals over wavenumbers."""
