"""What every search for a banded gain shares: its result, its start and its failure."""

from typing import NamedTuple

import numpy as np

from ..._errors import UNSTABILIZABLE, InfeasibleError
from ..._loop.performance import operator_performance
from ..._numerics.arrays.stacks import Array, complexify, largest, realify
from ..._numerics.descent.gain_cost import GainProblem
from ..._numerics.descent.quasi_newton import Outcome, optimize_gain, stabilize
from ..._numerics.lq.confined import solve
from ..._numerics.lq.problems import LQStack
from ..._numerics.sparse_loops.performance import Performance
from ..._problem.problem import Problem
from ..._spaces.operators import block
from ..._spaces.space import Operator, Space
from ..._storage import stored
from ..._windows.optima.optimum import is_infeasible

# Networks with more states start from windows, and are not optimized as a whole.
SMALL_STATES = 400
_NOT_FOUND = (
    "no stabilizing gain was found within the band, though one may exist; widen band, pass a "
    "stabilizing gain as initial, or try localized_lqr, whose subcontrollers have states"
)


@stored("gain")
class Gain(NamedTuple):
    """A checked gain, its cost per site with its standard error, and how it was found."""

    K: Operator
    cost: float
    error: float
    how: str


class NoGainFound(ValueError):
    """The search failed, which does not show that there is no stabilizing gain."""

    def __init__(self, message: str = _NOT_FOUND) -> None:
        super().__init__(message)


def judge_gain(problem: Problem, K: Operator, space: Space | None = None) -> Performance:
    """Check a gain on the problem as the user posed it."""
    space = space or problem.space
    A, B, _, _ = problem.plant.operators
    C = block([[space.identity(A.shape[0])], [K]])
    closed = space.wrapped(A + B @ K)
    return operator_performance(space, closed, problem.B1, C, problem.weight, problem.discrete)


def local_optimum(posed: GainProblem, initial: Array | None) -> Outcome:
    """Descend from `initial` if it stabilizes, and else from the best start that can be found."""
    if initial is not None and (start := posed.evaluate(initial)):
        return optimize_gain(posed, start)
    guesses = [*_cut_centralized(posed), np.zeros(len(posed.rows))]
    points = [
        point for point in map(posed.evaluate, guesses) if point and point.decay > _round_off(posed)
    ]
    if initial is not None:
        guesses.insert(0, initial)
    start = min(points, key=lambda point: point.cost, default=None)
    for guess in guesses:
        start = start or stabilize(posed, guess)
    if start is None:
        raise NoGainFound
    return optimize_gain(posed, start)


def describe_search(outcome: Outcome) -> str:
    if outcome.margin:
        return f"stopped at a decay rate of about {outcome.margin:.1e}, as the cost ignores a mode"
    if outcome.stationary:
        return "a local optimum, optimized to a stationary point"
    return "improved by local search, which stopped short of a local optimum"


def _round_off(posed: GainProblem) -> float:
    return 1e-13 * float(largest(posed.plant[..., : posed.plant.shape[1]]).max())


def _cut_centralized(posed: GainProblem) -> list[Array]:
    in_modes = np.iscomplexobj(posed.plant)
    n = posed.plant.shape[1]
    plant = posed.plant
    weight = posed.weight
    if in_modes:
        halves = slice(n), slice(n, None)
        plant = np.block([realify(plant[..., half]) for half in halves])
        weight = np.block([[realify(weight[:, rows, half]) for half in halves] for rows in halves])
    solutions = solve(LQStack.unconfined(plant, weight, posed.discrete))
    if is_infeasible(solutions.verdict).any():
        raise InfeasibleError(UNSTABILIZABLE)
    if solutions.verdict.any():
        return []
    K = np.array([solutions.gain(member) for member in range(len(plant))])
    return [posed.project(complexify(K) if in_modes else K)]
