"""What the windows of one band say, and the errors that follow from it."""

from typing import NamedTuple

import numpy as np

from ..._errors import NoOptimumError, list_sites
from ..._numerics.arrays.stacks import Array, Matrices
from ..._numerics.lq.problems import LQSolutions, Verdict
from ..closed_loops import ClosedLoops

# A sum that is this share of its terms is zero.
_CANCELLED = 1e-13


class Optimum(NamedTuple):
    """A verdict, a cost and whether it is attained for each site; a lattice has one of each."""

    verdicts: Array
    costs: Array
    attained: Array
    loops: ClosedLoops

    @property
    def infeasible(self) -> Array:
        return np.flatnonzero(is_infeasible(self.verdicts))

    def infimum(self) -> float:
        """Return the cost per site, which is infinite for an infeasible band."""
        if len(self.infeasible):
            return np.inf
        require_accurate(self.verdicts)
        return max(0.0, float(self.costs.mean()))

    def require_attained(self, band: object) -> None:
        cost = self.infimum()
        if not self.attained.all():
            raise NoOptimumError(
                f"no stabilizing controller attains the infimum {cost:.10g} at band={band}: the "
                "weights do not see a mode on the stability boundary, such as the mean of a ring "
                "that the band covers; add a small weight on every state, or narrow the band",
                cost,
            )


def is_infeasible(verdicts: Array) -> Array:
    return (verdicts == Verdict.LEAKS) | (verdicts == Verdict.UNSTABILIZABLE)


def explain(verdicts: Array) -> str:
    """Say where and why disturbances cannot be contained."""
    leaks, stuck = (np.flatnonzero(verdicts == v) for v in (Verdict.LEAKS, Verdict.UNSTABILIZABLE))
    causes = []
    if len(leaks):
        causes.append(f"a disturbance at {list_sites(leaks)} of sys cannot be kept within the band")
    if len(stuck):
        causes.append(
            f"a disturbance at {list_sites(stuck)} of sys excites a mode that cannot be stabilized "
            "within the band"
        )
    return ", and ".join(causes)


def require_accurate(verdicts: Array) -> None:
    failed = np.flatnonzero((verdicts == Verdict.SINGULAR) | (verdicts == Verdict.INACCURATE))
    if len(failed):
        raise ValueError(
            f"sys and the weights are too ill-conditioned at {list_sites(failed)}: no solution of "
            "the Riccati equation passed its check; look for modes that are nearly "
            "uncontrollable, or for time scales and weights that lie very far apart"
        )


def costs_from(solutions: LQSolutions, covariance: Array) -> tuple[Array, Array]:
    """Return each problem's cost for starts of this covariance, and whether it is attained."""
    terms = solutions.excess * covariance
    attained = terms.sum(axis=(1, 2)) <= _CANCELLED * np.abs(terms).sum(axis=(1, 2))
    return (solutions.value * covariance).sum(axis=(1, 2)), attained


def window_response(solutions: LQSolutions, member: int) -> Matrices:
    """Return the optimal response of a window, from its starts to its (x, u)."""
    dynamics, entry, states, inputs = solutions.response(member)
    C = np.vstack([states, inputs])
    return Matrices(dynamics, entry, C, np.zeros((len(C), entry.shape[1])))
