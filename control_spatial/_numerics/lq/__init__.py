"""Linear-quadratic problems in which some outputs must stay at zero."""
