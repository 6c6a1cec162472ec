"""Tuning a controller of a given structure for the loop as it is deployed."""
