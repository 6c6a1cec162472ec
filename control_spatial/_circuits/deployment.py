"""What every design method hands to realization, the check and simulation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

from .._problem.problem import Problem
from .._spaces.operators import Quadruple
from .._spaces.signals import Signals
from .._spaces.space import Operator
from .._storage import Result, stored
from .._systems.conversion import System, as_system
from .._systems.model import Model
from .._types import Timebase
from .assembly import assemble
from .circuit import Subcontrollers


class Style(NamedTuple):
    """The choices that `structured_realization` offers."""

    form: str = "row"
    p: float = 1.0
    progress: bool = False


@stored("sensing")
class Sensing(NamedTuple):
    """Square roots of the intensities of w and of the sensor noise, under output feedback."""

    process: Operator
    sensor: Operator


@stored("deployment")
@dataclass(frozen=True, eq=False)
class Deployment:
    """Subcontrollers, with the problem that they were designed for if there is one."""

    subcontrollers: Subcontrollers
    problem: Problem | None
    sensing: Sensing | None = None
    # The timebase of the closed loops that stand in for a problem.
    model_dt: Timebase = 0

    @cached_property
    def controller(self) -> Model:
        return assemble(self.subcontrollers.circuit)


class Method(ABC):
    """The plain record that a design method returns."""

    problem: Problem

    @abstractmethod
    def subcontrollers(self, style: Style) -> Subcontrollers: ...

    @property
    def sensing(self) -> Sensing | None:
        return None

    def closed_loops(self) -> tuple[Quadruple, Signals] | None:
        """Return the loop from the disturbed states to (x, u), if the method promises one."""
        return None

    def deployment(self, style: Style) -> Deployment:
        if style not in self._deployments:
            self._deployments[style] = Deployment(
                self.subcontrollers(style), self.problem, self.sensing
            )
        return self._deployments[style]

    @cached_property
    def _deployments(self) -> dict[Style, Deployment]:
        return {}


_Method = TypeVar("_Method", bound=Method)


class Design(Result[_Method]):
    """The base of the public results that lead to subcontrollers."""

    @cached_property
    def controller(self) -> System:
        """The controller: all of `structured_realization`, assembled."""
        return as_system(self._record.deployment(Style()).controller)
