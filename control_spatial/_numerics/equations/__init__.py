"""Lyapunov and Riccati equations, and the stability of dense matrices."""
