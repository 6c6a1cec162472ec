"""Factors of positive semidefinite matrices, with rank decisions free of units."""

import numpy as np
import scipy.linalg

from .stacks import EPS, Array, diagonal, transpose

# How far below zero an eigenvalue may lie, once the diagonal is scaled to one.
SEMIDEFINITE_TOLERANCE = 1e-11


def diagonal_scale(diagonals: Array) -> Array:
    """Return the scale factors that make a nonnegative diagonal one, or leave it zero."""
    return np.sqrt(np.where(diagonals > 0, diagonals, 1.0))


def root_rows(weight: Array) -> Array:
    """Return Z of full row rank with ``Z' Z = weight``."""
    if not weight.any():
        return np.zeros((0, len(weight)))
    scale = diagonal_scale(diagonal(weight))
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        weight / np.outer(scale, scale), tol=50 * len(weight) * EPS
    )
    rows = np.empty((rank, len(weight)))
    rows[:, pivots - 1] = np.triu(triangle[:rank])
    return rows[np.argsort(pivots[:rank])] * scale


def root_and_inverse(weight: Array) -> tuple[Array, Array]:
    """Return `root_rows`, and a right inverse of it that does not depend on the units."""
    root = root_rows(weight)
    scale = diagonal_scale(diagonal(weight))
    return root, np.linalg.pinv(root / scale) / scale[:, None]


def hermitian_root(stack: Array) -> Array:
    """Return the positive semidefinite square roots."""
    values, vectors = np.linalg.eigh(stack)
    floor = 8 * stack.shape[-1] * EPS * values.max(axis=-1, keepdims=True, initial=0.0)
    roots = np.sqrt(np.where(values > floor, values, 0.0))
    return (vectors * roots[..., None, :]) @ transpose(vectors).conj()


def scaled_root(stack: Array) -> Array:
    """Return Z with ``Z Z' = stack``, whose accuracy does not depend on the units."""
    scale = diagonal_scale(diagonal(stack))[..., None, :]
    return transpose(hermitian_root(stack / (scale * transpose(scale))) * scale)
