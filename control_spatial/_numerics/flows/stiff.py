"""Advance ``dz/dt = A z + f`` for a large, stiff A, in a time that its fast poles do not set.

``exp(h A)`` is replaced by its Pade approximant of degree (5, 6), which vanishes at infinity as the
exponential does. In partial fractions ``R(s) = sum r / (s - p)``, and for a ramp f,

    z(h) = sum r (h A - p)^-1 (z(0) + h f(0) / p + h (f(h) - f(0)) / p^2).

SciPy's Radau method is the case of degree (2, 3), and factors again whenever its step changes.
"""

import math
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from ..arrays.sparse_lu import sparse_lu
from ..arrays.sparsity import Sparse
from ..arrays.stacks import Array

_DEGREE = 6
# A step is halved until that changes the result by less than this share of the largest state yet.
# The halved result is kept, and its own error is far smaller.
_TOLERANCE = 1e-6
_MOST_HALVINGS = 40


class StiffStep:
    def __init__(self, A: Sparse, length: float) -> None:
        self._A = sparse.csc_array(A)
        self._length = length
        self._poles, self._residues = _partial_fractions()
        self._factors: dict[int, list[SuperLU]] = {}
        self._size = 0.0

    def __call__(self, z: Array, forcing: tuple[Array, Array] | None) -> Array:
        first, last = forcing or (0 * z, 0 * z)
        return self._refined(z, first, last, 0, self._step(z, first, last, 0))

    def _refined(self, z: Array, first: Array, last: Array, depth: int, coarse: Array) -> Array:
        """Compare one step with two of half its length, and halve those again if they differ."""
        middle = (first + last) / 2
        half = self._step(z, first, middle, depth + 1)
        fine = self._step(half, middle, last, depth + 1)
        self._size = max(self._size, float(np.abs(fine).max()))
        if not np.abs(fine - coarse).max() > _TOLERANCE * self._size or depth == _MOST_HALVINGS:
            return fine
        half = self._refined(z, first, middle, depth + 1, half)
        return self._refined(
            half, middle, last, depth + 1, self._step(half, middle, last, depth + 1)
        )

    def _step(self, z: Array, first: Array, last: Array, depth: int) -> Array:
        h = self._length / 2**depth
        if depth not in self._factors:
            one = sparse.eye_array(len(z), format="csc")
            self._factors[depth] = [sparse_lu(h * self._A - pole * one) for pole in self._poles]
        total = np.zeros(len(z))
        for pole, residue, factors in zip(
            self._poles, self._residues, self._factors[depth], strict=True
        ):
            right = z + h * first / pole + h * (last - first) / pole**2
            # The conjugate pole gives the conjugate term.
            total += 2 * (residue * factors.solve(right)).real
        return total


@cache
def _partial_fractions() -> tuple[Array, Array]:
    """Return the approximant's poles above the real axis, and their residues."""
    top = _DEGREE - 1
    total = top + _DEGREE
    above = [math.comb(top, k) / math.perm(total, k) for k in range(top + 1)]
    below = [(-1) ** k * math.comb(_DEGREE, k) / math.perm(total, k) for k in range(_DEGREE + 1)]
    numerator, denominator = map(np.polynomial.Polynomial, (above, below))
    poles = denominator.roots()
    poles = poles[poles.imag > 0]
    residues = numerator(poles) / denominator.deriv()(poles)
    # R(0) = 1 must hold to round-off, or a state at rest would creep.
    return poles, residues / (-2 * (residues / poles).real.sum())
