"""White noise on a short span is a polynomial with independent coefficients in Legendre's basis."""

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from ..arrays.stacks import Array


def legendre_powers(terms: int) -> Array:
    """Return as columns the coefficients of the polynomials that are orthonormal on [0, 1]."""
    powers = np.zeros((terms, terms))
    for degree in range(terms):
        shape = Legendre.basis(degree, domain=[0, 1]).convert(kind=Polynomial)
        powers[: degree + 1, degree] = shape.coef * np.sqrt(2 * degree + 1)
    return powers
