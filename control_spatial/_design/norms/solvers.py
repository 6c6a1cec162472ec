"""The calls to HiGHS and Clarabel, and the error for a solver that fails."""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import optimize, sparse

from ..._numerics.sparsity import Sparse
from ..._numerics.stacks import Array


class SolverFailure(ValueError):
    """A solver gave neither a solution nor a proof that there is none."""

    @classmethod
    def of(cls, solver: str, status: str) -> "SolverFailure":
        return cls(
            f"the solver {solver} failed ({status}), so there is no design; scale the rows of C1 "
            "and D12 to similar sizes, or loosen gamma or tol"
        )


class Solution(NamedTuple):
    """Where there is no `point`, the `prices` of the constraints prove it."""

    point: Array | None
    prices: Array


def solve_linear(
    cost: Array, equal: tuple[Sparse, Array], below: tuple[Sparse, Array], free: int
) -> Solution:
    """Solve a feasible program. The unknowns after the first `free` are not negative."""
    bounds = np.repeat([[-np.inf, np.inf], [0, np.inf]], [free, len(cost) - free], axis=0)
    found = optimize.linprog(cost, *below, *equal, bounds, method="highs-ds")
    if found.status:
        raise SolverFailure.of("HiGHS", found.message)
    return Solution(found.x, -found.ineqlin.marginals)


def solve_conic(
    curvature: Sparse,
    slope: Array,
    A: Array | Sparse,
    b: Array,
    cones: Sequence[object],
    gap: float,
) -> Solution:
    """Minimize ``x' curvature x + slope' x`` with ``b - A x`` in the cones, to within a `gap`.

    The leading unknowns alone have a curvature.
    """
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, gap, gap
    P = sparse.csc_matrix(2 * sparse.triu(curvature))
    P.resize(len(slope), len(slope))
    found = clarabel.DefaultSolver(P, slope, sparse.csc_matrix(A), b, cones, settings).solve()
    if str(found.status) in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
        return Solution(None, np.array(found.z))
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise SolverFailure.of("Clarabel", str(found.status))
    return Solution(np.array(found.x), np.array(found.z))
