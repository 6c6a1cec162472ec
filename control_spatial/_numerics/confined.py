"""Stacks of linear-quadratic problems in which some outputs must stay at zero.

The whole stack first takes a fast route. What fails its check is solved again, one by one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .factors import root_rows
from .lyapunov import mean_modulus
from .regulator import Inaccurate, SingularCost, regulate
from .riccati import solve_stack
from .stacks import Array, diagonal, groups, largest, snap, transpose
from .subspaces import confine, restrict, stabilizable
from .units import Scaled, natural_units, restore_plant, unit_rows

# How far a start may lie from a subspace, relative to its length in natural units.
_CONTAINMENT = 1e-8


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
        return replace(self, plant=plant, leak=leak, weight=weight, start=start)


class Response(NamedTuple):
    """Optimal motions: z obeys `dynamics` from `entry`; ``x = states @ z``, ``u = inputs @ z``.

    In a stack, `states` is None where z is x itself.
    """

    dynamics: Array
    entry: Array
    states: Array | None
    inputs: Array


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
        everyone, starts = np.arange(count), entry.shape[1] // count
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
        dynamics, entry, states, inputs = self._responses[self._part[member]]
        at = self._position[member]
        basis = np.eye(dynamics.shape[-1]) if states is None else states[at]
        return dynamics[at], entry[at], basis, inputs[at]

    def parts(self) -> Iterator[tuple[Array, Array, Response]]:
        """Yield solved problems that share a stack of responses, and their places in it."""
        solved = np.flatnonzero(self.verdict == Verdict.SOLVED)
        for same in groups(self._part[solved]):
            members = solved[same]
            yield members, self._position[members], self._responses[self._part[members[0]]]


def solve(problems: LQStack, *, fast: bool = True) -> LQSolutions:
    """Solve a stack of problems, equal ones once."""
    distinct, original = _distinct(problems)
    if len(distinct) < len(original):
        problems = problems.take(distinct)
    solutions = LQSolutions.blank(len(distinct), problems.start.shape[2])
    if fast:
        (_solve_confined if problems.leak.any() else _solve_unconfined)(problems, solutions)
    for member in np.flatnonzero(solutions.verdict == Verdict.INACCURATE):
        with np.errstate(over="ignore"):
            _solve_carefully(problems, np.array([member]), solutions)
    return solutions.take(original) if len(distinct) < len(original) else solutions


def _distinct(problems: LQStack) -> tuple[Array, Array]:
    """Return the positions of the distinct problems, and where among them each problem is."""
    count = len(problems.plant)
    everyone = np.arange(count)
    if count == 1:
        return everyone, everyone
    flat = [array.reshape(count, -1) for array in problems.arrays]
    prints = sum(np.einsum("ij,j->i", rows, np.sin(np.arange(rows.shape[1]) + 1)) for rows in flat)
    _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
    if len(first) == count:
        return everyone, everyone
    equal = np.all([(rows == rows[first[kind]]).all(axis=1) for rows in flat], axis=0)
    return np.unique(np.where(equal, first[kind], everyone), return_inverse=True)


def _solve_unconfined(problems: LQStack, solutions: LQSolutions) -> None:
    plant, _, weight, start = problems.arrays
    n = plant.shape[1]
    P, K, passed = solve_stack(plant, weight, problems.discrete)
    if not passed.all():
        plant, start, P, K = plant[passed], start[passed], P[passed], K[passed]
    response = Response(plant[..., :n] + plant[..., n:] @ K, start, None, K)
    solutions.record(np.flatnonzero(passed), transpose(start) @ P @ start, response)


def _solve_confined(problems: LQStack, solutions: LQSolutions) -> None:
    discrete, n = problems.discrete, problems.plant.shape[1]
    scaled, start = _in_natural_units(problems)
    for members, lift, order in confine(scaled.drift, scaled.rows):
        inside = _contains(lift[:, :n, :order], start[members])
        solutions.verdict[members[~inside]] = Verdict.LEAKS
        members, lift = members[inside], lift[inside]
        if len(members) == 0:
            continue
        drift = restrict(scaled.drift[members], lift, order)
        plant = restore_plant(drift, scaled.rate[members], discrete)
        entry = transpose(lift[:, :n, :order]) @ start[members]
        lift = scaled.unit[members, :, None] * lift
        P, K, passed = solve_stack(
            plant, transpose(lift) @ problems.weight[members] @ lift, discrete
        )
        # A huge gain or a crawling loop may be steering a mode through round-off alone.
        with np.errstate(all="ignore"):
            closed = drift[..., :order] + drift[..., order:] @ K
            passed &= (largest(K) < 1e6) & (mean_modulus(closed) > 1e-5)
        plant, lift, entry, P, K = (array[passed] for array in (plant, lift, entry, P, K))
        response = _response(plant, lift, entry, K, n)
        solutions.record(members[passed], transpose(entry) @ P @ entry, response)


def _solve_carefully(problems: LQStack, member: Array, solutions: LQSolutions) -> None:
    problem = problems.take(member)
    discrete, n = problem.discrete, problem.plant.shape[1]
    scaled, (start,) = _in_natural_units(problem)
    rate = float(scaled.rate[0])
    step = rate if discrete else 0.0
    _, (lift,), order = next(confine(scaled.drift, scaled.rows))
    if not _contains(lift[:n, :order], start):
        solutions.verdict[member] = Verdict.LEAKS
        return
    drift = restrict(scaled.drift[0], lift, order)
    part = stabilizable(drift[:, :order], drift[:, order:], step)
    lift = np.hstack([lift[:, :order] @ part, lift[:, order:]])
    order = part.shape[1]
    if not _contains(lift[:n, :order], start):
        solutions.verdict[member] = Verdict.UNSTABILIZABLE
        return
    drift = restrict(scaled.drift[0], lift, order)
    root = root_rows(problem.weight[0]) * scaled.unit[0]
    try:
        P, K, unseen = regulate(drift, root @ lift, unit_rows(root) @ lift, step)
    except SingularCost:
        solutions.verdict[member] = Verdict.SINGULAR
        return
    except Inaccurate:
        return
    entry = lift[:n, :order].T @ start
    plant, lift = restore_plant(drift, rate, discrete), scaled.unit[0, :, None] * lift
    response = _response(plant[None], lift[None], entry[None], K[None], n)
    solutions.record(member, entry.T @ P @ entry / (1.0 if discrete else rate), response)
    stirred = snap(unseen @ entry, _CONTAINMENT * scipy.linalg.norm(entry, axis=0))
    solutions.excess[member] = stirred.T @ stirred


def _in_natural_units(problems: LQStack) -> tuple[Scaled, Array]:
    plant, leak, weight, start = problems.arrays
    scaled = natural_units(plant, leak, problems.discrete, diagonal(weight))
    return scaled, start / scaled.unit[:, : plant.shape[1], None]


def _contains(basis: Array, start: Array) -> Array:
    outside = np.linalg.norm(start - basis @ (transpose(basis) @ start), axis=-2)
    return (outside <= _CONTAINMENT * np.linalg.norm(start, axis=-2)).all(axis=-1)


def _response(plant: Array, lift: Array, entry: Array, K: Array, n: int) -> Response:
    order = plant.shape[1]
    inputs = lift[:, n:, :order] + lift[:, n:, order:] @ K
    dynamics = plant[..., :order] + plant[..., order:] @ K
    return Response(dynamics, entry, lift[:, :n, :order].copy(), inputs)
