"""Confined problems whose states and inputs are released step by step, as under delay.

From the last release on, the problem is an ordinary one, with the cost-to-go P. Each step before it
is Bellman's, under the constraints that hold at that step:

    x' P x  <-  min over u of (x, u)' (W + [A B]' P [A B]) (x, u),      with G (x, u) = 0.

The recursion also carries the states for which some u keeps G, so there is no horizon.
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
        P = settled.value[members]
        path, last, feasible, sound = _best_path(own, states @ entry, P)
        running = sum(transpose(step) @ own.weight @ step for step in path)
        value = running + transpose(last) @ P @ last

        # The response is a shift register that plays the path, and then starts the settled loop.
        count, n, starts = last.shape
        held = len(path) * starts
        dynamics = np.tile(np.eye(held + F.shape[1], k=-starts), (count, 1, 1))
        idle = np.zeros((count, F.shape[1], held - starts))
        dynamics[:, held:] = np.concatenate([idle, entry @ last, F], axis=2)
        outputs = np.concatenate([*path, np.concatenate([states, inputs], axis=1)], axis=2)
        first = np.broadcast_to(np.eye(dynamics.shape[1], starts), (*dynamics.shape[:2], starts))
        solutions.record(members, value, Response(dynamics, first, outputs[:, :n], outputs[:, n:]))

        excess = settled.excess[members]
        round_off = _MISS**2 * transpose(np.abs(last)) @ np.abs(excess) @ np.abs(last)
        solutions.excess[members] = snap(transpose(last) @ excess @ last, round_off)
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

    # Backward. `barred` projects on the states from which no input keeps the constraints.
    final = barred = snap(np.eye(n) - projector * across[..., :n] / down[:, :n], NOISE)
    laws = []
    for step in range(release.max() - 1, -1, -1):
        allowed = release <= step
        rules = np.concatenate([rows, barred @ plant], axis=1)
        curvature = weight + transpose(plant) @ P @ plant
        law, barred = _step_back(rules * allowed[:, None], curvature, allowed, n)
        P = transpose(law) @ curvature @ law
        laws.append(law)

    # Forward, measuring how well the path keeps the dynamics and the constraints.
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


def _step_back(G: Array, H: Array, allowed: Array, n: int) -> tuple[Array, Array]:
    """Minimize ``(x, u)' H (x, u)`` over u, with ``Gx x + Gu u = 0``, by the null-space method.

    Return the map from x to the best (x, u), and the projector on the x that are not feasible.
    """
    m = G.shape[2] - n
    resting = np.eye(n + m) * ~allowed[:, None]
    G = np.concatenate([G[:, occupied(G, (0, 2))], resting[:, n:]], axis=1)
    Gx = G[..., :n]
    Gu = G[..., n:]

    # The least input that cancels what can be cancelled is -pinv(Gu) Gx x.
    U, sizes, Vt = np.linalg.svd(Gu, full_matrices=False)
    used = sizes > RANK_TOLERANCE
    reciprocals = used / np.where(used, sizes, 1.0)
    needed = -(transpose(Vt) * reciprocals[:, None]) @ transpose(U) @ Gx

    # What is left of the constraints falls on x.
    rest = Gx + Gu @ needed
    barred = resting[:, :n, :n]
    if (largest(rest) > RANK_TOLERANCE).any():
        _, sizes, directions = np.linalg.svd(rest, full_matrices=False)
        barred = barred + transpose(directions) @ (directions * (sizes > RANK_TOLERANCE)[..., None])
    inside = snap(np.eye(n) - barred, NOISE)
    law = np.concatenate([inside, needed @ inside], axis=1)

    # Z spans the null space of Gu, within which the cost chooses.
    Huu = H[:, n:, n:]
    Z = transpose(Vt) * ~used[:, None]
    Z = Z / diagonal_scale(diagonal(transpose(Z) @ Huu @ Z))[:, None]
    if Z.any():
        inner = np.linalg.pinv(transpose(Z) @ Huu @ Z, _FLAT, hermitian=True)
        law[:, n:] -= Z @ inner @ transpose(Z) @ H[:, n:] @ law
    return law * allowed[..., None], barred
