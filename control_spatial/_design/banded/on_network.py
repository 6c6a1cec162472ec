"""A banded gain on a network: optimized as a whole if it is small, and else taken from windows."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._limits import WINDOW_SIZE
from ..._numerics.arrays.sparsity import Sparse, pattern, scatter
from ..._numerics.arrays.stacks import Array
from ..._numerics.descent.gain_cost import GainProblem
from ..._numerics.descent.quasi_newton import descend, stabilize
from ..._numerics.lq.problems import Goal, LQStack
from ..._numerics.sparse_loops.adi import Pole, Undecided
from ..._numerics.sparse_loops.performance import unstable_pole
from ..._problem.locality import Locality
from ..._problem.problem import Problem
from ..._problem.workers import Runner
from ..._spaces.graph import Graph
from ..._spaces.operators import block
from ..._spaces.space import Operator
from ..._systems.network import graph_of
from ..._windows.interface import Windows
from ..._windows.network import NetworkWindows, require_small_windows
from .search import SMALL_STATES, Gain, NoGainFound, describe_search, judge_gain, local_optimum

# Unstable poles that are repaired, one after another, and the states of the patch around each.
_REPAIRS, _PATCH_STATES = 60, 80


def network_gain(problem: Problem, hops: int, initial: Operator | None, runner: Runner) -> Gain:
    if problem.plant.states.size > WINDOW_SIZE:
        require_small_windows(problem.plant.states, hops)
    allowed = gain_pattern(problem, hops)
    n = problem.plant.states.size
    if n <= SMALL_STATES or (n <= WINDOW_SIZE and allowed.nnz == math.prod(allowed.shape)):
        rows, columns = allowed.nonzero()
        start = None if initial is None else sparse.csr_array(initial).toarray()[rows, columns]
        A, B, _, _ = problem.plant.operators
        posed = _pose(
            block([[A, B]]), problem.weight, problem.covariance, rows, columns, problem.discrete
        )
        outcome = local_optimum(posed, start)
        K = sparse.csr_array((outcome.point.entries, (rows, columns)), shape=allowed.shape)
        if not (found := judge_gain(problem, K)).stable:
            raise NoGainFound
        return Gain(K, found.cost, found.error, describe_search(outcome))
    gains = []
    if initial is not None and (found := judge_gain(problem, initial)).stable:
        gains.append(
            Gain(
                initial,
                found.cost,
                found.error,
                "the initial gain, which the windows' gain did not improve",
            )
        )
    try:
        gains.append(_repaired(problem, _window_gain(problem, hops, allowed, runner), allowed))
    except (NoGainFound, Undecided):
        if not gains:
            raise
    return min(gains, key=lambda gain: gain.cost)


def gain_pattern(problem: Problem, hops: int) -> Sparse:
    """Return true where an input's site hears a state's site within the band."""
    plant = problem.plant
    graph = graph_of(problem.space)
    return pattern(graph.reversed.windows(plant.inputs.layout, hops) @ plant.states.by_site)


def _pose(
    plant: Sparse, weight: Sparse, noise: Sparse, rows: Array, columns: Array, discrete: bool
) -> GainProblem:
    first, second, third = (matrix.toarray()[None] for matrix in (plant, weight, noise))
    return GainProblem(
        first, second, third, np.ones(1), rows, columns, np.ones((1, len(rows))), discrete
    )


class _OpenWindows(NetworkWindows):
    """Windows that let a disturbance leave, so that each is an ordinary LQR problem."""

    def needed(self, sites: Array) -> Array:
        return sites[self.state_counts[sites] > 0]

    def pose(self, sites: Array) -> LQStack:
        confined = super().pose(sites)
        return LQStack.unconfined(confined.plant, confined.weight, confined.discrete)


def _window_gain(problem: Problem, hops: int, allowed: Sparse, runner: Runner) -> Sparse:
    """Take each site's rows from the LQR gain of its window, one hop wider than the band."""
    plant = problem.plant
    graph = graph_of(problem.space)
    # A site's own dynamics may depend on sites that it does not hear.
    both = Graph(sparse.csr_array(graph.hears + graph.tells))
    windows = _OpenWindows(replace(problem, plant=plant.on(both)), Locality(hops + 1, hops + 1))
    n = plant.states.size
    pieces = []
    for sites, solutions in Windows.solve(
        windows, np.unique(plant.inputs.layout), runner, Goal.GUESS
    ):
        members = windows.members(sites).rows
        order = windows.state_counts[sites[0]]
        for at, places, response in solutions.parts():
            inputs = members[at, order:] - n
            own = plant.inputs.layout[inputs] == sites[at, None]
            pieces.append(
                (
                    (response.inputs @ response.entry)[places] * own[..., None],
                    inputs,
                    members[at, :order],
                )
            )
    return sparse.csr_array(scatter(pieces, allowed.shape).multiply(allowed))


def _repaired(problem: Problem, K: Sparse, allowed: Sparse) -> Gain:
    A, B, _, _ = map(sparse.csr_array, problem.plant.operators)
    how = "from windows, and confirmed by the sparse check; not optimized as a whole"
    pole, repairs = None, 0
    while pole or not (found := judge_gain(problem, K)).stable:
        pole = pole or unstable_pole(A + B @ K, problem.discrete)
        if pole is None or repairs == _REPAIRS:
            raise NoGainFound
        change = _patch(problem, A + B @ K, K, allowed, pole)
        K = K + (_push(B, allowed, pole, problem.discrete) if change is None else change)
        repairs = repairs + 1
        pole = unstable_pole(A + B @ K, problem.discrete)
    return Gain(
        K,
        found.cost,
        found.error,
        how.replace("windows,", f"windows, with {repairs} repairs,") if repairs else how,
    )


def _patch(problem: Problem, F: Sparse, K: Sparse, allowed: Sparse, pole: Pole) -> Sparse | None:
    """Return a change that optimizes the gain around a pole, or None if the pole is not local."""
    plant = problem.plant
    share = np.abs(pole.left * pole.right)
    graph = graph_of(problem.space)
    B = sparse.csr_array(plant.operators.B)
    order = csgraph.breadth_first_order(
        graph.hears, plant.states.layout[share.argmax()], False, False
    )
    sites = order[
        np.cumsum(np.bincount(plant.states.layout, minlength=graph.count)[order]) <= _PATCH_STATES
    ]
    x, u = (
        np.flatnonzero(np.isin(signals.layout, sites)) for signals in (plant.states, plant.inputs)
    )
    rows, columns = allowed[u][:, x].nonzero()
    if share[x].sum() < 0.9 * share.sum() or len(rows) == 0:
        return None
    own = K[u][:, x]
    both = np.append(x, plant.states.size + u)
    weight = sparse.csr_array(problem.weight)[both][:, both]
    noise = sparse.csr_array(problem.covariance)[x][:, x]
    posed = _pose(
        block([[F[x][:, x] - B[x][:, u] @ own, B[x][:, u]]]),
        weight,
        noise,
        rows,
        columns,
        problem.discrete,
    )
    entries = own.toarray()[rows, columns]
    if posed.evaluate(entries):
        return None
    if (point := stabilize(posed, entries)) is None:
        raise NoGainFound
    change = descend(posed, point, 30, 1e-5, point.decay / 10).point.entries - entries
    return sparse.csr_array((change, (u[rows], x[columns])), shape=K.shape)


def _push(B: Sparse, allowed: Sparse, pole: Pole, discrete: bool) -> Sparse:
    """Return the least change of the gain that mirrors a pole, to first order."""
    rows, columns = allowed.nonzero()
    effect = (pole.left @ B)[rows] * pole.right[columns] / (pole.left @ pole.right)
    size = abs(pole.value)
    slope, excess = (
        ((effect / pole.value).real, np.log(size)) if discrete else (effect.real, pole.value.real)
    )
    if not slope.any():
        raise NoGainFound
    distance = max(2 * excess, 1e-3 * abs(pole.value - discrete), 1e-6)
    return sparse.csr_array(
        (-distance * slope / (slope @ slope), (rows, columns)), shape=allowed.shape
    )
