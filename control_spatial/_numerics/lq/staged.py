"""Confined problems whose states and inputs are released step by step, as under delay.

From the last release on, the problem is an ordinary one. A backward recursion over the steps before
it carries both the cost and the feasible states, so there is no horizon.
"""

import numpy as np

from ..arrays.factors import diagonal_scale
from ..arrays.stacks import Array, diagonal, largest, occupied, snap, transpose
from ..geometry.subspaces import NOISE, RANK_TOLERANCE
from ..geometry.units import natural_units, restore_plant
from .problems import LQSolutions, LQStack, Response, Verdict

# How far a start or a step may miss its constraints, relative to its size in natural units.
_MISS = 1e-8
# Directions of the input whose scaled curvature is below this cost nothing and do nothing.
_FLAT = 1e-13


def solve_first_steps(problems: LQStack, settled: LQSolutions) -> LQSolutions:
    """Finish problems whose solutions after the last release are `settled`, from every state."""
    solutions = LQSolutions.blank(len(problems.plant), problems.start.shape[2])
    solutions.verdict[:] = settled.verdict
    for members, places, response in settled.parts():
        own = problems.take(members)
        F, entry, states, inputs = (M if M is None else M[places] for M in response[:4])
        assert F is not None and entry is not None and inputs is not None
        states = np.broadcast_to(np.eye(F.shape[1]), F.shape) if states is None else states
        path, last, feasible, sound = _best_path(own, states @ entry, settled.value[members])
        value = (
            sum(transpose(step) @ own.weight @ step for step in path)
            + transpose(last) @ settled.value[members] @ last
        )
        count, n, starts = last.shape
        held = len(path) * starts
        dynamics = np.tile(np.eye(held + F.shape[1], k=-starts), (count, 1, 1))
        dynamics[:, held:] = np.concatenate(
            [np.zeros((count, F.shape[1], held - starts)), entry @ last, F], axis=2
        )
        outputs = np.concatenate([*path, np.concatenate([states, inputs], axis=1)], axis=2)
        first = np.broadcast_to(np.eye(dynamics.shape[1], starts), (*dynamics.shape[:2], starts))
        solutions.record(members, value, Response(dynamics, first, outputs[:, :n], outputs[:, n:]))
        solutions.excess[members] = snap(
            transpose(last) @ settled.excess[members] @ last,
            _MISS**2 * transpose(np.abs(last)) @ np.abs(settled.excess[members]) @ np.abs(last),
        )
        solutions.verdict[members[~sound]] = Verdict.INACCURATE
        solutions.verdict[members[~feasible]] = Verdict.LEAKS
    return solutions


def _best_path(
    problems: LQStack, projector: Array, P: Array
) -> tuple[list[Array], Array, Array, Array]:
    """Return (x, u) at each of the first steps, the state after them, and two checks of them."""
    assert problems.release is not None
    n = problems.plant.shape[1]
    release = problems.release
    drift, rows, unit, rate = natural_units(
        problems.plant, problems.leak, True, diagonal(problems.weight)
    )
    plant = restore_plant(drift, rate, True)
    across = unit[:, None, :]
    down = unit[..., None]
    weight = down * problems.weight * across
    P = down[:, :n] * P * across[..., :n]
    final = barred = snap(np.eye(n) - projector * across[..., :n] / down[:, :n], NOISE)
    laws = []
    for step in range(release.max() - 1, -1, -1):
        allowed = release <= step
        rules = np.concatenate([rows, barred @ plant], axis=1)
        curvature = weight + transpose(plant) @ P @ plant
        law, barred = _step_back(rules * allowed[:, None], curvature, allowed, n)
        P = transpose(law) @ curvature @ law
        laws.append(law)
    x = problems.start / down[:, :n]
    path = []
    size = np.abs(x).max(axis=1, keepdims=True)
    feasible = (np.abs(barred @ x) <= _MISS * size).all(axis=(1, 2))
    misses = []
    for law in reversed(laws):
        both = law @ x
        size = np.maximum(size, np.abs(both).max(axis=1, keepdims=True))
        both = snap(both, NOISE * size)
        misses += [both[:, :n] - x, rows @ both]
        path.append(down * both)
        x = plant @ both
    sound = (np.abs(np.concatenate([*misses, final @ x], axis=1)) <= _MISS * size).all(axis=(1, 2))
    return path, down[:, :n] * snap(x, NOISE * size), feasible, sound


def _step_back(rules: Array, curvature: Array, allowed: Array, n: int) -> tuple[Array, Array]:
    """Minimize over u with ``rules @ (x, u) = 0``.

    Return the map from x to the best (x, u), and the projector on the x that are not feasible.
    """
    m = rules.shape[2] - n
    resting = np.eye(n + m) * ~allowed[:, None]
    rules = np.concatenate([rules[:, occupied(rules, (0, 2))], resting[:, n:]], axis=1)
    left, sizes, right = np.linalg.svd(rules[..., n:], full_matrices=False)
    used = sizes > RANK_TOLERANCE
    needed = (
        -(transpose(right) * (used / np.where(used, sizes, 1.0))[:, None])
        @ transpose(left)
        @ rules[..., :n]
    )
    rest = rules[..., :n] + rules[..., n:] @ needed
    barred = resting[:, :n, :n]
    if (largest(rest) > RANK_TOLERANCE).any():
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        barred = barred + transpose(directions) @ (directions * (sizes > RANK_TOLERANCE)[..., None])
    inside = snap(np.eye(n) - barred, NOISE)
    free = transpose(right) * ~used[:, None]
    law = np.concatenate([inside, needed @ inside], axis=1)
    free = free / diagonal_scale(diagonal(transpose(free) @ curvature[:, n:, n:] @ free))[:, None]
    if free.any():
        inner = np.linalg.pinv(transpose(free) @ curvature[:, n:, n:] @ free, _FLAT, hermitian=True)
        law[:, n:] -= free @ inner @ transpose(free) @ curvature[:, n:] @ law
    return law * allowed[..., None], barred
