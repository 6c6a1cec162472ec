"""Transfer functions of dense systems: realizations and norms."""
