"""Solve stacks of confined problems.

The whole stack first takes a fast route. What fails its check is solved again, one by one, and then
in other coordinates. Natural units decide the ranks, and the cost's units judge the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._log import log
from ..arrays.factors import diagonal_scale, root_rows
from ..arrays.stacks import Array, diagonal, largest, snap, transpose
from ..equations.riccati import solve_carefully, solve_stack
from ..equations.squaring import mean_modulus, powers_vanish
from ..equations.stability import all_stable
from ..geometry.echelon import echelon
from ..geometry.subspaces import NOISE, confine, restrict, stabilizable
from ..geometry.units import Scaled, in_units, natural_units, restore_plant, unit_rows
from .problems import Goal, LQSolutions, LQStack, Response, Verdict
from .regulator import Inaccurate, SingularCost, regulate
from .staged import solve_first_steps

# How far a start may lie from a subspace, relative to its length in natural units.
_CONTAINMENT = 1e-8
# How far a motion may miss a row of the user's equations, relative to it, in the cost's units.
_DEFECT = 1e-9
# A larger gain, or a slower loop, in natural units may be steering a mode through round-off alone.
_LARGEST_GAIN, _SLOWEST_LOOP = 1e6, 1e-5
# A subspace is known to about 1e-14, so a far smaller gain than 1e14 cannot rest on its error.
_PROVING_GAIN = 1e10
# A guess needs only to stabilize, and may do so slowly.
_GUESS_SQUARINGS = 30


def solve(problems: LQStack, *, fast: bool = True) -> LQSolutions:
    """Solve a stack of problems, equal ones once."""
    distinct, original = _distinct(problems)
    if len(distinct) < len(original):
        problems = problems.take(distinct)
    if problems.release is not None and problems.release.any():
        count, n, _ = problems.plant.shape
        every = np.broadcast_to(np.eye(n), (count, n, n))
        settled = replace(problems, start=every, goal=Goal.PROJECTION, release=None)
        solutions = solve_first_steps(problems, _solve_distinct(settled, fast))
    else:
        solutions = _solve_distinct(problems, fast)
    return solutions.take(original) if len(distinct) < len(original) else solutions


def _distinct(problems: LQStack) -> tuple[Array, Array]:
    """Return the positions of the distinct problems, and where among them each problem is."""
    count = len(problems.plant)
    everyone = np.arange(count)
    if count == 1:
        return everyone, everyone
    flat = [
        array.reshape(count, -1)
        for array in (*problems.arrays, problems.release)
        if array is not None
    ]
    prints = sum(np.einsum("ij,j->i", rows, np.sin(np.arange(rows.shape[1]) + 1)) for rows in flat)
    _, first, kind = np.unique(prints, return_index=True, return_inverse=True)
    if len(first) == count:
        return everyone, everyone
    equal = np.all([(rows == rows[first[kind]]).all(axis=1) for rows in flat], axis=0)
    return np.unique(np.where(equal, first[kind], everyone), return_inverse=True)


def _solve_unconfined(problems: LQStack, solutions: LQSolutions) -> None:
    plant, _, weight, _ = problems.arrays
    n = plant.shape[1]
    P, K, passed = solve_stack(plant, weight, problems.discrete)
    if problems.goal == Goal.GUESS:
        near = np.flatnonzero(~passed & np.isfinite(K).all(axis=(1, 2)))
        closed = plant[near, :, :n] + plant[near, :, n:] @ K[near]
        passed[near] = powers_vanish(closed, problems.discrete, _GUESS_SQUARINGS)
    if not passed.all():
        problems = problems.take(passed)
        P = P[passed]
        K = K[passed]
    _record_unconfined(problems, np.flatnonzero(passed), P, K, solutions)


def _record_unconfined(
    problems: LQStack, members: Array, P: Array, K: Array, solutions: LQSolutions
) -> None:
    plant, _, _, start = problems.arrays
    n = plant.shape[1]
    response = Response(plant[..., :n] + plant[..., n:] @ K, start, None, K)
    if problems.goal == Goal.FAMILY:
        every = np.tile(np.eye(K.shape[1]), (len(K), 1, 1))
        response = response._replace(freedom=every, drive=plant[..., n:])
    solutions.record(members, transpose(start) @ P @ start, response)


def _solve_distinct(problems: LQStack, fast: bool) -> LQSolutions:
    solutions = LQSolutions.blank(len(problems.plant), problems.start.shape[2])
    # What overflows fails its check, and gets a verdict.
    with np.errstate(over="ignore", invalid="ignore"):
        if fast:
            (_solve_confined if problems.leak.any() else _solve_unconfined)(problems, solutions)
        failed = np.flatnonzero(solutions.verdict == Verdict.INACCURATE)
        if len(failed):
            log.info(
                "%d of %d Riccati equations failed the fast check, and are solved with care",
                len(failed),
                len(problems.plant),
            )
        for member in failed:
            _solve_carefully(problems.take(np.array([member])), np.array([member]), solutions)
    return solutions


class _Restricted(NamedTuple):
    """Problems on a subspace, where ``(x, u) = unit * (lift @ (z, v))`` and z is the states `kept`.

    `sound` says where those motions obey the equations as the user posed them.
    """

    drift: Array
    lift: Array
    kept: Array
    unit: Array
    rate: Array
    sound: Array

    @classmethod
    def of(cls, scaled: Scaled, weight: Array, lift: Array, order: int) -> "_Restricted":
        drift, rows, unit, rate = scaled
        n = drift.shape[1]
        worth = unit * np.sqrt(np.abs(diagonal(weight)))
        least = np.where(worth > 0, worth, np.inf).min(axis=1, keepdims=True)
        worth = np.where(worth > 0, worth, np.where(least < np.inf, least, 1.0))
        lift, kept = echelon(lift, n, order, worth)
        own = np.take_along_axis(drift, kept[..., None], axis=1)
        inner = snap(own @ lift, NOISE * np.abs(own) @ np.abs(lift))
        lengths = np.abs(lift * worth[..., None]).max(axis=1, keepdims=True, initial=0.0)
        sizes = np.abs(np.concatenate([drift, rows], axis=1) / worth[:, None]).max(
            axis=2, keepdims=True
        )
        sizes[:, :n] += np.abs(lift[:, :n, :order]) @ np.take_along_axis(
            sizes, kept[..., None], axis=1
        )
        defect = np.concatenate([drift @ lift - lift[:, :n, :order] @ inner, rows @ lift], axis=1)
        sound = (np.abs(defect) <= _DEFECT * sizes * lengths).all(axis=(1, 2))
        return cls(inner, lift, kept, unit, rate, sound)

    def entry(self, start: Array) -> Array:
        return np.take_along_axis(
            start / self.unit[:, : start.shape[1], None], self.kept[..., None], axis=1
        )

    def response(self, problems: LQStack, K: Array) -> Response:
        """Return the motions under the gain K, with z in the user's units."""
        n = problems.plant.shape[1]
        order = self.kept.shape[1]
        own = np.take_along_axis(self.unit, self.kept, axis=1)[..., None]
        plant = own * restore_plant(self.drift, self.rate, problems.discrete)
        lift = self.unit[..., None] * self.lift
        dynamics, outputs = (
            (M[..., :order] + M[..., order:] @ K) / transpose(own) for M in (plant, lift)
        )
        response = Response(
            dynamics, own * self.entry(problems.start), outputs[:, :n], outputs[:, n:]
        )
        if problems.goal == Goal.FAMILY:
            return response._replace(freedom=lift[:, n:, order:], drive=plant[..., order:])
        return response


def _solve_confined(problems: LQStack, solutions: LQSolutions) -> None:
    discrete = problems.discrete
    n = problems.plant.shape[1]
    scaled = natural_units(problems.plant, problems.leak, discrete, diagonal(problems.weight))
    for members, lift, order in confine(scaled.drift, scaled.rows):
        inside = _starts_inside(problems.take(members), scaled.unit[members], lift[:, :n, :order])
        solutions.verdict[members[~inside]] = Verdict.LEAKS
        members = members[inside]
        lift = lift[inside]
        if len(members) == 0:
            continue
        own = problems.take(members)
        part = _Restricted.of(
            Scaled(*(array[members] for array in scaled)), own.weight, lift, order
        )
        lift = part.unit[..., None] * part.lift
        plant = restore_plant(part.drift, part.rate, discrete)
        P, K, passed = solve_stack(plant, transpose(lift) @ own.weight @ lift, discrete)
        with np.errstate(all="ignore"):
            closed = part.drift[..., :order] + part.drift[..., order:] @ K
            passed &= (
                part.sound & (largest(K) < _LARGEST_GAIN) & (mean_modulus(closed) > _SLOWEST_LOOP)
            )
        part = _Restricted(*(array[passed] for array in part))
        own = own.take(passed)
        entry = part.entry(own.start)
        solutions.record(
            members[passed], transpose(entry) @ P[passed] @ entry, part.response(own, K[passed])
        )


def _solve_carefully(problem: LQStack, member: Array, solutions: LQSolutions) -> None:
    """Solve one problem on its stabilizable subspace, and failing that as it was posed."""
    plant, leak, weight, _ = problem.arrays
    natural = natural_units(plant, leak, problem.discrete, diagonal(weight))
    verdict, subspace = _feasible_subspace(problem, natural)
    if verdict != Verdict.SOLVED or problem.goal == Goal.VERDICT:
        solutions.verdict[member] = verdict
    else:
        _solve_on_subspace(problem, natural, subspace, member, solutions)

    # Rank tests can fail where time scales lie far apart. A checked solution overrules them.
    doubtful = solutions.verdict[member] in (Verdict.UNSTABILIZABLE, Verdict.INACCURATE)
    if doubtful and not leak.any():
        _solve_as_posed(problem, member, solutions)


def _solve_as_posed(problem: LQStack, member: Array, solutions: LQSolutions) -> None:
    """Solve an ordinary LQR problem with no decision on a rank."""
    plant, _, weight, _ = problem.arrays
    if found := _stabilizing_solution(plant[0], weight[0], problem.discrete):
        log.info("a checked Riccati solution overrules the rank tests")
        P, K = found
        _record_unconfined(problem, member, P[None], K[None], solutions)


def _stabilizing_solution(
    plant: Array, weight: Array, discrete: bool
) -> tuple[Array, Array] | None:
    """Return P and K, if they pass their check and the loop is stable by more than round-off."""
    n = len(plant)
    found = solve_carefully(plant, weight, discrete)
    if found and all_stable((plant[:, :n] + plant[:, n:] @ found[1])[None], discrete):
        return found
    return None


def _solve_on_subspace(
    problem: LQStack,
    natural: Scaled,
    subspace: tuple[Array, int],
    member: Array,
    solutions: LQSolutions,
) -> None:
    """Try natural units, the cost's and the user's, until a solution passes its check."""
    plant, leak, weight, _ = problem.arrays
    for unit in (natural.unit, 1 / diagonal_scale(diagonal(weight)), np.ones_like(natural.unit)):
        scaled = in_units(plant, leak, problem.discrete, unit)
        lift, order = subspace
        if unit is not natural.unit:
            verdict, (lift, order) = _feasible_subspace(problem, scaled)
            if verdict != Verdict.SOLVED or (lift.shape, order) != (subspace[0].shape, subspace[1]):
                continue
        part = _Restricted.of(scaled, weight, lift[None], order)
        if not part.sound[0]:
            continue

        root = root_rows(weight[0]) * part.unit[0]
        rate = float(part.rate[0])
        step = rate if problem.discrete else 0.0
        try:
            P, K, unseen = regulate(
                part.drift[0], root @ part.lift[0], unit_rows(root) @ part.lift[0], step
            )
        except SingularCost:
            solutions.verdict[member] = Verdict.SINGULAR
            continue
        except Inaccurate:
            continue

        # In continuous time, natural units also rescale the time.
        (entry,) = part.entry(problem.start)
        value = entry.T @ P @ entry / (1.0 if problem.discrete else rate)
        solutions.record(member, value, part.response(problem, K[None]))
        stirred = snap(unseen @ entry, _CONTAINMENT * np.linalg.norm(entry, axis=0))
        solutions.excess[member] = stirred.T @ stirred
        return


def _feasible_subspace(problem: LQStack, scaled: Scaled) -> tuple[Verdict, tuple[Array, int]]:
    """Return the verdict on one problem, and the lift and order of its stabilizable motions."""
    n = problem.plant.shape[1]
    _, (lift,), order = next(confine(scaled.drift, scaled.rows))
    if not _starts_inside(problem, scaled.unit, lift[None, :n, :order]).all():
        return Verdict.LEAKS, (lift, order)

    drift = restrict(scaled.drift[0], lift, order)
    step = float(scaled.rate[0]) if problem.discrete else 0.0
    part = stabilizable(drift[:, :order], drift[:, order:], step)
    smaller = np.hstack([lift[:, :order] @ part, lift[:, order:]])
    if _starts_inside(problem, scaled.unit, smaller[None, :n, : part.shape[1]]).all():
        return Verdict.SOLVED, (smaller, part.shape[1])

    # Before saying that nothing can stabilize these motions, try to.
    plant = restore_plant(drift, step or 1.0, problem.discrete)
    found = _stabilizing_solution(plant, np.eye(plant.shape[1]), problem.discrete)
    if found and largest(found[1]) < _PROVING_GAIN:
        return Verdict.SOLVED, (lift, order)
    return Verdict.UNSTABILIZABLE, (smaller, part.shape[1])


def _starts_inside(problems: LQStack, unit: Array, basis: Array) -> Array:
    start = problems.start / unit[:, : basis.shape[1], None]
    outside = np.linalg.norm(start - basis @ (transpose(basis) @ start), axis=-2)
    inside = (outside <= _CONTAINMENT * np.linalg.norm(start, axis=-2)).all(axis=-1)
    return inside | (problems.goal in (Goal.PROJECTION, Goal.GUESS))
