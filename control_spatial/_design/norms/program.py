"""What the convex programs for both norms share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

from ..._numerics.stacks import Array
from ..._systems.model import Model
from ..._windows.problem import performance_loop
from ..localized import Localized
from .expansion import Basis, Expansion

# How far below `gamma` a program aims, so that the finished loop keeps it.
AIM = 1 - 1e-6
# Without a bound, a second cost breaks ties, with this share of the tolerance.
TIE_BREAK = 0.1


class Candidate(NamedTuple):
    """Coefficients of theta, with the program's own figures for their norm and their added cost."""

    basis: Basis
    coefficients: Array
    norm: float
    cost: float


class Program(ABC):
    """Finds coefficients. With a `bound` it minimizes the H2 cost, and else the norm."""

    name: ClassVar[str]
    orders: ClassVar[tuple[int, ...]]

    def __init__(self, expansion: Expansion, scale: float, tolerance: float) -> None:
        self.expansion, self.scale, self.tolerance = expansion, scale, tolerance
        self.view = expansion.problem.factor() * (1 / scale)
        self.base_cost = float(expansion.base.costs.sum()) or 1.0

    @staticmethod
    @abstractmethod
    def measure(loop: Model) -> float:
        """Return the norm of a finished loop."""

    @abstractmethod
    def fits(self, order: int) -> bool: ...

    @abstractmethod
    def solve(self, order: int, bound: float | None) -> Candidate | None:
        """Return None if this order cannot reach the bound."""

    def finish(self, candidate: Candidate, bound: float | None) -> Localized:
        design = self.expansion.design(candidate.basis, candidate.coefficients)
        return replace(design, norm=(self.name, self.measure(loop_of(design))))


def loop_of(design: Localized) -> Model:
    return performance_loop(design.problem, *design.closed_loops())


class SolverFailure(ValueError):
    """A solver gave neither a solution nor a proof that there is none."""


def solver_failure(solver: str, status: str) -> SolverFailure:
    return SolverFailure(
        f"the solver {solver} failed ({status}), so there is no design; scale the rows of C1 and "
        "D12 to similar sizes, or loosen gamma or tol"
    )
