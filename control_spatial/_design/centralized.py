"""The cost of the best controller that may use every measurement."""

import numpy as np

from .._errors import InfeasibleError
from .._numerics.confined import solve
from .._numerics.lq import LQStack
from .._numerics.stacks import Array, transpose
from .._spaces.fourier import site_average
from .._spaces.space import OperatorLike
from .._systems.conversion import System
from .._windows.optimum import costs_from, is_infeasible, require_accurate
from .._windows.problem import Problem, lqr_problem


def centralized_cost(
    sys: System,
    Q: OperatorLike,
    R: OperatorLike,
    N: OperatorLike | None = None,
    *,
    B1: OperatorLike | None = None,
) -> float:
    """Return the infimum of the cost per site when there is no band.

    A lattice is solved one wavenumber at a time, and a network as one dense problem.

    Parameters
    ----------
    sys, Q, R, N, B1
        As for `localized_lqr`.

    Raises
    ------
    InfeasibleError
        If no controller stabilizes the plant.

    Examples
    --------
    >>> cost = cs.centralized_cost(cs.models.consensus(), cs.laplacian(), 1)
    >>> round(cost, 8), round(4 / np.pi, 8)
    (1.27323954, 1.27323954)
    """
    return unconstrained_cost(lqr_problem(sys, Q, R, N, B1))


def unconstrained_cost(problem: Problem) -> float:
    stuck = "sys has a mode that cannot be stabilized by any controller; add an input that moves it"

    def cost(A: Array, B: Array, Q: Array, N: Array, R: Array, B1: Array) -> Array:
        plant, weight = np.block([A, B]), np.block([[Q, N], [transpose(N), R]])
        solutions = solve(LQStack.unconfined(plant, weight, problem.discrete))
        if is_infeasible(solutions.verdict).any():
            raise InfeasibleError(stuck)
        require_accurate(solutions.verdict.max(keepdims=True))
        return costs_from(solutions, B1 @ transpose(B1))[0]

    operators = [*problem.plant.operators[:2], problem.Q, problem.N, problem.R, problem.B1]
    total = site_average(problem.space, operators, cost)
    if total == np.inf:
        raise InfeasibleError(stuck)
    return max(0.0, total)
