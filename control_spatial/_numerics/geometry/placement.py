"""Gains that put all the movable poles of a system at one point."""

import numpy as np

from ..arrays.stacks import Array, snap
from .subspaces import NOISE, RANK_TOLERANCE, complement, reachable
from .units import natural_units


def nilpotent_gain(A: Array, B: Array) -> Array:
    """Return G that makes ``A + B G`` nilpotent, of least index, on the controllable subspace."""
    n = len(A)
    (drift,), _, (unit,), _ = natural_units(
        np.hstack([A, B])[None], np.zeros((1, 0, n + B.shape[1])), False
    )
    A = drift[:, :n]
    B = drift[:, n:]
    gain = np.zeros(B.T.shape)
    rest = reachable(A, B)
    if rest.shape[1] == n:
        rest = np.eye(n)
    # Each pass takes the states that one step can send into those already taken.
    while rest.shape[1]:
        inner = rest.T @ A @ rest
        left, sizes, right = np.linalg.svd(rest.T @ B)
        rank = int((sizes > RANK_TOLERANCE).sum())
        if rank == 0:
            break
        taken = complement(inner.T @ left[:, rank:])
        inputs = -(right[:rank].T / sizes[:rank]) @ left[:, :rank].T @ inner @ taken
        gain += inputs @ (rest @ taken).T
        rest = rest @ complement(taken)
    return snap(gain, NOISE) * unit[n:, None] / unit[:n]
