"""Lyapunov and Sylvester equations whose matrices are upper triangular but for 2 by 2 blocks.

LAPACK's solver is unblocked, and knows no symmetry. Halving an equation until it is small moves
most of the work into matrix products.
"""

import numpy as np
import scipy.linalg

from ..arrays.stacks import Array, symmetrize

# The order up to which LAPACK solves an equation whole.
_BLOCK = 48


def triangular_lyapunov(T: Array, C: Array) -> Array:
    """Solve ``T' X + X T = C`` for a symmetric C."""
    if len(T) <= _BLOCK:
        # An error that is not symmetric would stay unseen by the blocks that follow.
        return symmetrize(_sylvester(T, T, C))
    k = _middle(T)
    T11, T12, T22 = T[:k, :k], T[:k, k:], T[k:, k:]
    X11 = triangular_lyapunov(T11, C[:k, :k])
    X12 = _sylvester(T11, T22, C[:k, k:] - X11 @ T12)
    half = T12.T @ X12
    X22 = triangular_lyapunov(T22, C[k:, k:] - half - half.T)
    return np.block([[X11, X12], [X12.T, X22]])


def triangular_poles(T: Array) -> Array:
    """Return the eigenvalues. A block ``[[a, b], [c, d]]`` has ``(a + d) / 2`` as their mean."""
    values = np.diag(T) + 0j
    first = np.flatnonzero(np.diag(T, -1))
    second = first + 1
    mean = (values[first] + values[second]) / 2
    spread = np.sqrt((values[first] - mean) ** 2 + T[first, second] * T[second, first])
    values[first] = mean + spread
    values[second] = mean - spread
    return values


def _sylvester(S: Array, T: Array, C: Array) -> Array:
    """Solve ``S' X + X T = C``."""
    if C.size == 0:
        return C
    if max(C.shape) <= _BLOCK:
        X, scale, _ = scipy.linalg.lapack.dtrsyl(S, T, C, trana="T")
        return X / scale
    if len(S) < len(T):
        return _sylvester(T, S, C.T).T
    k = _middle(S)
    top = _sylvester(S[:k, :k], T, C[:k])
    return np.vstack([top, _sylvester(S[k:, k:], T, C[k:] - S[:k, k:].T @ top)])


def _middle(T: Array) -> int:
    """Return a cut near the middle that parts no pair of complex poles."""
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k
