"""Local search for a static gain, by a quasi-Newton method that never leaves the stable gains.

SciPy's minimizers take no preconditioner that changes with the iterate, and their line searches
fail where the cost is infinite.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays.stacks import EPS, Array
from .gain_cost import GainProblem, Point

# The search is stationary once its model promises less than this share of the cost.
_STATIONARY = 1e-13
# Round-off may end the line search earlier. Up to this promise that is stationary too.
_STALLED = 1e-7
# A search that gains less than this share over a whole memory creeps along a valley, and stops.
_CREEP = 1e-6
_MEMORY, _STEPS = 40, 1000
# Ridges on the scaled covariance. The bold one converges fastest. The cautious one keeps the gain
# from growing along states that the noise hardly excites.
_BOLD, _CAUTIOUS, _BOLD_STEPS = 1e-11, 1e-2, 25
# The share of the promised decrease that a step must deliver (Armijo's rule).
_SUFFICIENT = 1e-4
# The least decay that a pole keeps, as a share of the loop's mean speed at the start.
MARGIN = 1e-6


class Outcome(NamedTuple):
    """Where a search ended. `margin` is the decay at which it stopped a pole, or else 0."""

    point: Point
    stationary: bool
    margin: float = 0.0


def descend(
    problem: GainProblem,
    point: Point,
    steps: int = _STEPS,
    tolerance: float = _STATIONARY,
    margin: float = 0.0,
    ridge: float = _BOLD,
) -> Outcome:
    """Run limited-memory BFGS."""
    memory: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    costs = deque([point.cost], maxlen=_MEMORY)
    for _ in range(steps):
        direction = _direction(point, memory, ridge)
        promise = -float(direction @ point.gradient)
        if (
            promise <= tolerance * point.cost
            and -float(_direction(point, [], ridge) @ point.gradient)
            <= 100 * tolerance * point.cost
        ):
            return Outcome(point, True)
        found = _line_search(problem, point, direction, promise, margin)
        if found is None and not memory:
            return Outcome(point, promise <= _STALLED * point.cost)
        if found is None:
            memory.clear()
            continue
        moved = found.entries - point.entries
        change = found.gradient - point.gradient
        if moved @ change > 0:
            memory.append((moved, change))
        point = found
        costs.append(point.cost)
        creeping = (
            len(costs) == _MEMORY and costs[0] - point.cost < _CREEP * point.cost < 1e3 * promise
        )
        if creeping or point.decay < 1.1 * margin:
            break
    return Outcome(point, False)


def optimize_gain(problem: GainProblem, start: Point) -> Outcome:
    """Descend to a stationary point, or along the margin if the cost ignores a pole."""
    margin = min(MARGIN * _speed(problem, start.entries), start.decay / 2)
    best = descend(problem, start, _BOLD_STEPS, margin=margin)
    if not best.stationary:
        # With every state excited there is no valley along which the gain grows without end.
        watchful = problem.regularized(_CAUTIOUS)
        modest = descend(
            watchful, watchful.evaluate(start.entries) or start, _STEPS // 10, 1e-6, margin
        ).point
        cautious = descend(
            problem,
            problem.evaluate(modest.entries) or start,
            _STEPS // 4,
            margin=margin,
            ridge=_CAUTIOUS,
        )
        best = min(
            cautious,
            best,
            key=lambda outcome: (
                outcome.point.cost > start.cost,
                not outcome.stationary,
                outcome.point.cost,
            ),
        )
    if not best.stationary:
        best = descend(problem, best.point, margin=margin)
    if best.point.decay > min(30 * margin, start.decay / 1.5):
        return best
    entries = start.entries
    for share in (1e-2, 1e-4, 1e-6, 1e-9, 1e-12):
        guarded = problem.regularized(share).damped(-margin)
        if point := guarded.evaluate(entries):
            entries = descend(guarded, point, _STEPS // 10).point.entries
    last = problem.evaluate(entries)
    return Outcome(last if last and last.cost < best.point.cost else best.point, False, margin)


def stabilize(problem: GainProblem, entries: Array) -> Point | None:
    """Find a stabilizing gain: optimize for a plant with more damping, and take that away."""
    watchful = problem.regularized(1e-2)
    speed = _speed(problem, entries)
    growth = _growth(problem, entries)
    room = max(abs(growth), 0.01 * speed)
    stalls = 0
    for _ in range(100):
        damped = watchful.damped(growth + room)
        if (point := damped.evaluate(entries)) is None:
            room *= 4
            continue
        entries = descend(damped, point, 15, 1e-4).point.entries
        before = growth
        growth = _growth(problem, entries)
        if growth < -MARGIN * speed or (growth < -1e3 * EPS * speed and stalls > 3):
            return problem.evaluate(entries)
        # The poles are pushed harder the nearer the damped plant is to instability.
        room = max(0.3 * (before + room - growth), 1e-9 * speed)
        stalls = stalls + 1 if before - growth <= 3e-3 * abs(before) + 1e-9 * speed else 0
        if stalls > 10:
            break
    return None


def _growth(problem: GainProblem, entries: Array) -> float:
    return -float(problem.rates(np.linalg.eigvals(problem.closed(entries))).min())


def _speed(problem: GainProblem, entries: Array) -> float:
    """Return the geometric mean of the poles' distances from rest."""
    speeds = np.abs(np.linalg.eigvals(problem.closed(entries)) - problem.discrete)
    moving = speeds[speeds > 1e-7 * speeds.max()]
    return float(np.exp(np.log(moving).mean())) if len(moving) else 1.0


def _direction(point: Point, memory: Sequence[tuple[Array, Array]], ridge: float) -> Array:
    direction = -point.gradient
    weights = []
    for moved, change in reversed(memory):
        weights.append(moved @ direction / (moved @ change))
        direction = direction - weights[-1] * change
    direction = point.precondition(direction, ridge)
    for (moved, change), weight in zip(memory, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (moved @ change)) * moved
    return direction


def _line_search(
    problem: GainProblem, point: Point, direction: Array, promise: float, margin: float
) -> Point | None:
    length = 1.0
    while length * promise > 4 * EPS * point.cost and length > 1e-14:
        found = problem.evaluate(point.entries + length * direction)
        if found is None or found.decay < margin:
            length /= 3
        elif found.cost < point.cost - _SUFFICIENT * length * promise:
            return found
        else:
            excess = found.cost - point.cost + length * promise
            length *= max(0.1, min(0.5, length * promise / (2 * excess)))
    return None
