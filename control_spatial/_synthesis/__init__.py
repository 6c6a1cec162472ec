"""Design, realization and the parameterization of closed loops."""
