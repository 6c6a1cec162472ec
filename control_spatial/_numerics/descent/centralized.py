"""The best gain that reads every state, as a start for one with a pattern and a bound on it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays.stacks import Array, adjoint, complexify, realify
from ..equations.riccati import unchecked_solution
from ..equations.schur import stack_poles
from ..equations.stability import decay_rates
from ..lq.confined import solve
from ..lq.problems import Goal, LQSolutions, LQStack
from .case import Case
from .gain_cost import Point
from .quasi_newton import CAUTIOUS


class Centralized(NamedTuple):
    """The LQR gain of each mode, and the infimum of the cost."""

    gains: Array
    cost: float
    attained: bool


def regulators(
    A: Array, B: Array, weight: Array, discrete: bool, goal: Goal = Goal.OPTIMUM
) -> LQSolutions:
    """Solve an LQR problem for each mode. Complex ones are solved in their real form."""
    if np.iscomplexobj(A):
        halves = slice(A.shape[-1]), slice(A.shape[-1], None)
        A = realify(A)
        B = realify(B)
        weight = np.block([[realify(weight[:, rows, half]) for half in halves] for rows in halves])
    problems = LQStack.unconfined(np.concatenate([A, B], axis=2), weight, discrete)
    return solve(replace(problems, goal=goal))


def centralized(solutions: LQSolutions, noise: Array, shares: Array) -> Centralized | None:
    """Read the outcome of `regulators`, unless some mode has no solution."""
    if solutions.verdict.any():
        return None
    K = np.array([solutions.gain(member) for member in range(len(noise))])
    P = solutions.value
    if np.iscomplexobj(noise):
        K = complexify(K)
        P = complexify(P)
    cost = float(shares @ (P * noise.conj()).sum(axis=(1, 2)).real)
    return Centralized(K, cost, not solutions.excess.any())


def rough_gains(A: Array, B: Array, weight: Array, discrete: bool) -> Array | None:
    """Return about the LQR gain of one real mode, unless it fails to stabilize."""
    _, K = unchecked_solution(np.concatenate([A, B], axis=2), weight, discrete)
    stable = np.isfinite(K).all() and decay_rates(stack_poles(A + B @ K), discrete).min() > 0
    return K if stable else None


def fit_gain(closed: Case, K: Array, rows: Sequence[Array], size: int) -> Array | None:
    """Return the entries for which ``u = K y`` is nearest to a state feedback, row by row.

    `closed` has that feedback in its A, so that its covariance is the one of the ideal loop.
    """
    # The cost |u - K x|^2 on a plant that u does not move is a least-squares problem.
    error = np.concatenate([-K, np.tile(np.eye(K.shape[1]), (len(K), 1, 1))], axis=2)
    fitting = replace(closed, B=0 * closed.B, weight=adjoint(error) @ error, filter_rows=0)
    with np.errstate(all="ignore"):
        found = fitting.evaluate(np.zeros(closed.placement.rows.shape[1]), rows)
    if found is None:
        return None
    return -Point(np.zeros(size), found, rows).precondition(found.gradient[:size], CAUTIOUS**3)
