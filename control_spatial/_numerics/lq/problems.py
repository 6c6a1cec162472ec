"""Stacks of linear-quadratic problems in which some outputs must stay at zero, and outcomes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays.stacks import Array, groups


class Verdict(IntEnum):
    SOLVED = 0
    LEAKS = 1
    UNSTABILIZABLE = 2
    SINGULAR = 3
    INACCURATE = 4


class Goal(IntEnum):
    OPTIMUM = 0
    # Feasibility alone, which needs no Riccati equation to be accurate.
    VERDICT = 1
    # The optimum, and the inputs that are left free.
    FAMILY = 2
    # The optimum from a projection of each start on the feasible states.
    PROJECTION = 3
    # The same without confinement, where any stabilizing gain near the optimum will do.
    GUESS = 4


@dataclass(frozen=True)
class LQStack:
    """Minimize the sum of ``(x, u)' weight (x, u)`` subject to ``leak @ (x, u) = 0``.

    `plant` is ``[A B]``, the state must come to rest, and each column of `start` is an initial
    state. The first axis of each array runs over the problems.
    """

    plant: Array
    leak: Array
    weight: Array
    start: Array
    discrete: bool
    goal: Goal = Goal.OPTIMUM
    # In discrete time, the first step at which each entry of (x, u) may move.
    release: Array | None = None

    @classmethod
    def unconfined(cls, plant: Array, weight: Array, discrete: bool) -> "LQStack":
        """Pose ordinary LQR problems, started from every state."""
        count, n, width = plant.shape
        start = np.broadcast_to(np.eye(n), (count, n, n))
        return cls(plant, np.zeros((count, 0, width)), weight, start, discrete)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.plant, self.leak, self.weight, self.start

    def take(self, members: Array) -> "LQStack":
        plant, leak, weight, start = (array[members] for array in self.arrays)
        release = None if self.release is None else self.release[members]
        return LQStack(plant, leak, weight, start, self.discrete, self.goal, release)


class Response(NamedTuple):
    """Optimal motions: z obeys `dynamics` from `entry`; ``x = states @ z``, ``u = inputs @ z``.

    In a stack, `states` is None where z is x itself. For `Goal.FAMILY`, the columns of `freedom`
    are the inputs that may be added without a leak, and `drive` is their effect on z.
    """

    dynamics: Array
    entry: Array
    states: Array | None
    inputs: Array
    freedom: Array | None = None
    drive: Array | None = None


@dataclass
class LQSolutions:
    """The outcome of `LQStack`.

    The infimum from ``start @ c`` is ``c' value c``. It is attained if ``c' excess c`` is zero.
    """

    verdict: Array
    value: Array
    excess: Array
    _part: Array
    _position: Array
    _responses: list[Response] = field(default_factory=list)

    @classmethod
    def blank(cls, count: int, starts: int) -> "LQSolutions":
        value, excess = np.zeros((2, count, starts, starts))
        part, position = np.zeros((2, count), dtype=int)
        return cls(np.full(count, Verdict.INACCURATE), value, excess, part, position)

    def record(self, members: Array, value: Array, response: Response) -> None:
        finite = np.isfinite(value).all(axis=(-2, -1))
        self.verdict[members] = np.where(finite, Verdict.SOLVED, Verdict.INACCURATE)
        self.value[members] = np.nan_to_num(value, posinf=0, neginf=0)
        self._part[members] = len(self._responses)
        self._position[members] = np.arange(len(members))
        self._responses.append(response)

    def take(self, members: Array) -> "LQSolutions":
        names = ("verdict", "value", "excess", "_part", "_position")
        return replace(self, **{name: getattr(self, name)[members] for name in names})

    def split(self, count: int) -> "LQSolutions":
        """Turn one solved problem into `count`, each with an equal run of its starts."""
        dynamics, entry, states, inputs = self.response(0)
        everyone = np.arange(count)
        starts = entry.shape[1] // count
        value, excess = (
            table.reshape(count, starts, count, starts)[everyone, :, everyone]
            for table in (self.value, self.excess)
        )
        shared = [np.broadcast_to(M, (count, *M.shape)) for M in (dynamics, states, inputs)]
        entries = entry.reshape(len(entry), count, starts).swapaxes(0, 1)
        parts = LQSolutions.blank(count, starts)
        parts.record(everyone, value, Response(shared[0], entries, shared[1], shared[2]))
        return replace(parts, excess=excess)

    def response(self, member: int) -> tuple[Array, Array, Array, Array]:
        """Return the four matrices of one solved problem's `Response`."""
        dynamics, entry, states, inputs = self._responses[self._part[member]][:4]
        at = self._position[member]
        basis = np.eye(dynamics.shape[-1]) if states is None else states[at]
        return dynamics[at], entry[at], basis, inputs[at]

    def parts(self) -> Iterator[tuple[Array, Array, Response]]:
        """Yield solved problems that share a stack of responses, and their places in it."""
        solved = np.flatnonzero(self.verdict == Verdict.SOLVED)
        for same in groups(self._part[solved]):
            members = solved[same]
            yield members, self._position[members], self._responses[self._part[members[0]]]

    def gain(self, member: int) -> Array:
        """Return the gain of a solved problem that starts from every state."""
        _, entry, _, inputs = self.response(member)
        return inputs @ entry
