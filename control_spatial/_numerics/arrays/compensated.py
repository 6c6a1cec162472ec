"""Sums of matrix products in twice the working precision.

The method is Dot2 of Ogita, Rump and Oishi: each product and each sum is split without error
into its rounded value and what the rounding lost.
"""

from collections.abc import Iterable

import numpy as np

from .stacks import Array

# Dekker's constant, which splits a double into two halves of 26 bits.
_SPLITTER = 2.0**27 + 1


def product_sum(
    pairs: Iterable[tuple[Array, Array]], start: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return ``start + sum(A @ B)`` as a rounded part and a remainder."""
    total = np.asarray(start)
    lost = np.zeros(())
    for A, B in pairs:
        A_high, A_low = _halves(A)
        B_high, B_low = _halves(B)
        for k in range(A.shape[-1]):
            a = A_high[..., k, None]
            b = A_low[..., k, None]
            c = B_high[..., k, None, :]
            d = B_low[..., k, None, :]
            term = A[..., k, None] * B[..., k, None, :]
            total, error = two_sum(total, term)
            lost = lost + (error + (b * d - (((term - a * c) - b * c) - a * d)))
    return two_sum(total, lost)


def two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    total = first + second
    virtual = total - first
    return total, (first - (total - virtual)) + (second - virtual)


def _halves(values: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high
