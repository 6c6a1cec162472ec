"""Continuous-time motion over a sampling period or a time step."""
