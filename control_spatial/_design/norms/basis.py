"""The functions in which theta is expanded."""

from typing import NamedTuple

import numpy as np

from ..._numerics.arrays.stacks import Array


class Basis(NamedTuple):
    """Orthonormal, strictly proper functions: the states of ``(A, B)``.

    Each depends only on those before it, so the first few are a basis too.
    """

    A: Array
    B: Array

    @classmethod
    def delays(cls, order: int) -> "Basis":
        return cls(np.eye(order, k=-1), np.eye(order, 1))

    @classmethod
    def lags(cls, rates: Array, discrete: bool) -> "Basis":
        """Chain all-pass sections. In discrete time the bilinear map makes rate one a delay."""
        B = np.sqrt(2 * rates)[:, None]
        A = -np.tril(B @ B.T, -1) - np.diag(rates)
        one = np.eye(len(rates))
        if not discrete:
            return cls(A, B)
        resolvent = np.tril(np.linalg.inv(one - A))
        return cls((one + A) @ resolvent, np.sqrt(2) * resolvent @ B)

    def at(self, points: Array) -> Array:
        pencils = points[:, None, None] * np.eye(len(self.A)) - self.A
        return np.linalg.solve(pencils, self.B[None])[..., 0]


def spread_rates(count: int, slow: float, fast: float) -> Array:
    """Return rates that fill a range ever more finely, on a logarithmic scale."""
    places = [int(f"{k:b}"[::-1], 2) / 2 ** k.bit_length() for k in range(1, count + 1)]
    return slow * (fast / slow) ** np.array(places)
