"""The cost of the best controller that may use every measurement."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._errors import UNSTABILIZABLE, InfeasibleError
from .._numerics.arrays.stacks import Array, transpose
from .._numerics.lq.confined import solve
from .._numerics.lq.problems import LQSolutions, LQStack
from .._problem.problem import Problem, lqr_problem
from .._spaces.operators import block
from .._spaces.space import Operator, OperatorLike
from .._spaces.spectral.fourier import Measure, site_average
from .._systems.conversion import System
from .._windows.optima.optimum import costs_from, is_infeasible, require_accurate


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

    See Also
    --------
    band_sweep

    Examples
    --------
    >>> cost = cs.centralized_cost(cs.models.consensus(), cs.laplacian(), 1)
    >>> round(cost, 8), round(4 / np.pi, 8)
    (1.27323954, 1.27323954)
    """
    return unconstrained_cost(lqr_problem(sys, Q, R, N, B1))


def unconstrained_cost(problem: Problem) -> float:
    def cost(A: Array, B: Array, Q: Array, N: Array, R: Array, B1: Array) -> Array:
        return costs_from(_regulators(A, B, Q, N, R, problem.discrete), B1 @ transpose(B1))[0]

    return _mean(problem, [*_operators(problem), problem.B1], cost)


def lqg_cost(problem: Problem, dual: Problem, integrated: Operator | None = None) -> float:
    """Return the cost of regulating Kalman's estimate, plus that of its error.

    The innovation drives the estimate through the filter's gain, and drives the integrals through
    the sensors that are `integrated`.
    """
    space = problem.space
    discrete = problem.discrete

    def cost(*stacks: Array) -> Array:
        A, B, Q, N, R = stacks[:5]
        At, Ct, S, none, V = stacks[5:10]
        pad, direct = stacks[10:]
        filters = _regulators(At, Ct, S, none, V, discrete)
        error = filters.value
        # The dual's gain K gives the filter's as L = -K'.
        gain = direct - pad @ transpose(np.array([filters.gain(k) for k in range(len(A))]))
        innovation = V + transpose(Ct) @ error @ Ct if discrete else V
        regulators = _regulators(A, B, Q, N, R, discrete)
        regulated = costs_from(regulators, gain @ innovation @ transpose(gain))[0]
        return regulated + (Q * (pad @ error @ transpose(pad))).sum(axis=(1, 2))

    size = problem.plant.states.size
    n, p = dual.plant.operators.B.shape
    direct = (
        space.zeros(size, p) if integrated is None else block([[space.zeros(n, p)], [integrated]])
    )
    return _mean(
        problem, [*_operators(problem), *_operators(dual), space.identity(size, n), direct], cost
    )


def _operators(problem: Problem) -> list[Operator]:
    return [*problem.plant.operators[:2], problem.Q, problem.N, problem.R]


def _regulators(A: Array, B: Array, Q: Array, N: Array, R: Array, discrete: bool) -> LQSolutions:
    solutions = solve(
        LQStack.unconfined(np.block([A, B]), np.block([[Q, N], [transpose(N), R]]), discrete)
    )
    if is_infeasible(solutions.verdict).any():
        raise InfeasibleError(UNSTABILIZABLE)
    require_accurate(solutions.verdict.max(keepdims=True))
    return solutions


def _mean(problem: Problem, operators: Sequence[Operator], cost: Measure) -> float:
    if (total := site_average(problem.space, operators, cost)) == np.inf:
        raise InfeasibleError(UNSTABILIZABLE)
    return max(0.0, total)
