"""The plain record behind every system class. The rest of the package reads only this."""

from dataclasses import dataclass, replace
from functools import cached_property

from .._spaces.operators import Quadruple
from .._spaces.signals import Signals, SystemSignals
from .._spaces.space import Space
from .._storage import stored
from .._types import Timebase


@stored("model")
@dataclass(frozen=True, eq=False)
class Model:
    """Four operators on a space, and the signals that they connect."""

    operators: Quadruple
    states: Signals
    inputs: Signals
    outputs: Signals
    dt: Timebase

    @property
    def space(self) -> Space:
        return self.states.space

    @property
    def signals(self) -> SystemSignals:
        return self.states, self.inputs, self.outputs

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @cached_property
    def wrapped(self) -> Quadruple:
        return self.operators.wrapped(self.space)

    def with_default_labels(self) -> "Model":
        x, u, y = (signals.called(name) for signals, name in zip(self.signals, "xuy", strict=True))
        return Model(self.operators, x, u, y, self.dt)

    def describe(self) -> str:
        timing = f"discrete time (dt={self.dt})" if self.dt else "continuous time"
        return f"{self.space}, in {timing}"

    def on(self, space: Space) -> "Model":
        """Return the same system with other links between its sites."""
        x, u, y = (replace(signals, space=space) for signals in self.signals)
        return Model(self.operators, x, u, y, self.dt)


def lattice_model(lattice: Space, operators: Quadruple, dt: Timebase) -> Model:
    """Return a system on a lattice, with the default labels."""
    sizes = *operators.B.shape, operators.C.shape[0]
    x, u, y = (Signals.each(lattice, size, name) for size, name in zip(sizes, "xuy", strict=True))
    return Model(operators, x, u, y, dt)
