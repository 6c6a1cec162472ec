"""One linear-quadratic problem whose cost may be blind to some modes or inputs.

The data are in natural units, with `step` as in `subspaces`. The cost is ``|root @ (x, u)|^2``.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays.stacks import Array
from ..equations.riccati import solve_carefully
from ..geometry.subspaces import (
    RANK_TOLERANCE,
    Mode,
    complement,
    confine,
    restrict,
    sorted_schur,
    stabilizable,
)
from ..geometry.units import restore_plant


class SingularCost(Exception):
    """An input that costs nothing acts on the cost in continuous time."""


class Inaccurate(Exception):
    """No solution passed its check."""


class Regulator(NamedTuple):
    """The infimum ``x' P x`` and a stabilizing gain that attains it where ``unseen @ x = 0``."""

    P: Array
    K: Array
    unseen: Array


def regulate(drift: Array, root: Array, directions: Array, step: float) -> Regulator:
    """Solve the problem for a stabilizable plant; `directions` is `root` with rows of unit size."""
    n = len(drift)
    free_states, free_gain, free_inputs, marginal = _costless_part(drift, directions, step)
    states = complement(free_states)
    inputs = complement(free_inputs)
    order = states.shape[1]
    lift = scipy.linalg.block_diag(states, inputs)
    lift[n:, :order] = free_gain @ states
    if not step and _rank(directions @ lift[:, order:]) < inputs.shape[1]:
        raise SingularCost
    seen = root @ lift
    P, K = _riccati(restrict(drift, lift, order), seen.T @ seen, step)
    P = states @ P @ states.T
    K = free_gain + inputs @ K @ states.T
    unseen = np.zeros((0, n))
    if marginal:
        A = drift[:, :n] + drift[:, n:] @ K
        B = drift[:, n:]
        T, Z, stable = sorted_schur(A, step, Mode.STABLE)
        unseen = Z[:, stable:].T
        K = K + _any_gain(T[stable:, stable:], unseen @ B, step) @ unseen
    return Regulator(P, K, unseen)


def _costless_part(
    drift: Array, directions: Array, step: float
) -> tuple[Array, Array, Array, bool]:
    """Find the states that can stay bounded at no cost, and the inputs that cost nothing.

    Also return the gain that does it, and whether it leaves a mode on the stability boundary.
    """
    n = len(drift)
    _, (lift,), order = next(confine(drift[None], directions[None]))
    basis = lift[:n, :order]
    gain = lift[n:, :order]
    inputs = lift[n:, order:]
    inner = restrict(drift, lift, order)
    A = inner[:, :order]
    B = inner[:, order:]
    if B.any():
        part = stabilizable(A, B, step)
        inner_gain = _any_gain(part.T @ A @ part, part.T @ B, step) @ part.T
        A = A + B @ inner_gain
        gain = gain + inputs @ inner_gain
    _, Z, bounded = sorted_schur(A, step, Mode.MARGINAL)
    marginal = sorted_schur(A, step, Mode.STABLE)[2] < bounded
    kept = Z[:, :bounded]
    return basis @ kept, gain @ kept @ (basis @ kept).T, inputs, marginal


def _rank(matrix: Array) -> int:
    return int((scipy.linalg.svdvals(matrix) > RANK_TOLERANCE).sum()) if matrix.size else 0


def _any_gain(A: Array, B: Array, step: float) -> Array:
    return _riccati(np.hstack([A, B]), np.eye(len(A) + B.shape[1]), step)[1]


def _riccati(drift: Array, weight: Array, step: float) -> tuple[Array, Array]:
    discrete = step > 0
    solution = solve_carefully(restore_plant(drift, step or 1.0, discrete), weight, discrete)
    if solution is None:
        raise Inaccurate
    return solution
