"""Advance ``dz/dt = A z + f`` over one step, for a sparse A and an f that changes linearly."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import sparse

from .sparsity import Sparse, components, cut, scatter
from .stacks import EPS, Array

# Takes the state, and f at both ends of the step or None.
Step = Callable[[Array, tuple[Array, Array] | None], Array]

_DENSE_ORDER = 500


def stepper(A: Sparse, length: float) -> Step:
    stacks = list(components(A))
    if all(members.shape[1] <= _DENSE_ORDER for members in stacks):
        return _exponential_step(A, stacks, length)
    return _taylor_step(A, length)


def _exponential_step(A: Sparse, stacks: list[Array], length: float) -> Step:
    pieces = []
    for members in stacks:
        count, n = members.shape
        blocks = cut(A, members, members) * length
        alike = (blocks == blocks[0]).all()
        ramp = np.tile(np.eye(3 * n, k=n), (1 if alike else count, 1, 1))
        ramp[:, :n, :n] = blocks[: len(ramp)]
        flows = np.broadcast_to(scipy.linalg.expm(ramp)[:, :n], (count, n, 3 * n))
        pieces.append([(flow, members, members) for flow in np.split(flows, 3, axis=2)])
    free, held, rising = (scatter([piece[k] for piece in pieces], A.shape) for k in range(3))

    def step(z: Array, forcing: tuple[Array, Array] | None) -> Array:
        if forcing is None:
            return free @ z
        return free @ z + length * (held @ forcing[0] + rising @ (forcing[1] - forcing[0]))

    return step


def _taylor_step(A: Sparse, length: float) -> Step:
    # The growth of |A|^k bounds that of the series, and hardly depends on the units.
    sizes, rate, bound = np.ones(A.shape[0]), 0.0, abs(A)
    for _ in range(12):
        sizes = bound @ sizes + 1e-300
        rate += np.log(sizes.max()) / 12
        sizes /= sizes.max()
    parts = int(np.ceil(np.exp(rate) * length / 3)) or 1
    span = length / parts
    scaled = sparse.csr_array(A * span)

    def step(z: Array, forcing: tuple[Array, Array] | None) -> Array:
        for part in range(parts):
            term = scaled @ z
            if forcing is not None:
                rise = (forcing[1] - forcing[0]) * (span / parts)
                term += span * forcing[0] + part * rise
            z = z + term
            for order in range(2, 80):
                term = scaled @ term
                if forcing is not None and order == 2:
                    term += rise
                term /= order
                z += term
                if np.abs(term).max() <= EPS * np.abs(z).max():
                    break
        return z

    return step
