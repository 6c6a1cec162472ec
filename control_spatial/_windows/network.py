"""The windows of a network, cut out of sparse matrices in batches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._limits import WINDOW_SIZE, require_sparse
from .._numerics.arrays import sparsity
from .._numerics.arrays.sparsity import Sparse, cut, row_lists
from .._numerics.arrays.stacks import Array, groups, slices, transpose
from .._numerics.lq.problems import Goal, LQStack
from .._problem.locality import Locality
from .._problem.problem import Problem
from .._problem.workers import Runner
from .._spaces.operators import block
from .._spaces.signals import Signals
from .._systems.network import graph_of
from .interface import Members, Solved, Windows

_SITES_AT_ONCE = 2**15
_TASK_ENTRIES = 2**19
_TRIED_SITES = 8
# A window with this many states, shared by more than so many sites, is worth a task of its own.
_LARGE_WINDOW, _SHARERS = 40, 4


class NetworkWindows(Windows):
    """Row j of `table` lists the entries of (x, u) that a disturbance at site j may move."""

    def __init__(self, problem: Problem, locality: Locality, named: int | None = None) -> None:
        super().__init__(problem, locality)
        plant = problem.plant
        band = locality.band
        self._own = plant.states.by_site
        states, inputs = map(
            partial(signals_within, band=named), (plant.states, plant.inputs), band
        )
        self.state_counts = np.diff(states.indptr)
        self.input_counts = np.diff(inputs.indptr)
        self.table: Sparse = block([[states, inputs]])
        self.table.sort_indices()
        self._effects = sparse.csr_array(block([list(plant.operators[:2])]).T)

    def needed(self, sites: Array) -> Array:
        """Drop the sites without states, which nothing disturbs."""
        return sites[np.diff(self._own.indptr)[sites] > 0]

    def batches(self, sites: Array) -> Iterator[Array]:
        own = np.diff(self._own.indptr)
        sites = self.needed(sites)
        states = self.state_counts[sites]
        inputs = self.input_counts[sites]
        # A window beside a hub leaks to many states, and would pad its whole batch.
        effects = (self.table @ np.diff(self._effects.indptr))[sites]
        crowding = np.log2(1 + effects // (16 * (states + inputs))).astype(int)
        for same in groups(np.column_stack([states, inputs, own[sites], crowding])):
            width = int(states[same[0]] + inputs[same[0]])
            for run in slices(len(same), width**2 << int(crowding[same[0]]), _TASK_ENTRIES):
                yield sites[same[run]]

    def weights(self, batch: Array) -> Array:
        members = row_lists(self.table, batch)
        return cut(self.problem.weight, members, members)

    def pose(self, sites: Array) -> LQStack:
        members = row_lists(self.table, sites)
        states = members[:, : self.state_counts[sites[0]]]
        plant, leak = sparsity.cut_with_rest(self._effects, members, states)
        start = (states[:, :, None] == row_lists(self._own, sites)[:, None, :]).astype(float)
        return LQStack(
            transpose(plant).copy(),
            transpose(leak),
            self.weights(sites),
            start,
            self.problem.discrete,
            release=self.releases(sites),
        )

    def solve(self, sites: Array, runner: Runner, goal: Goal = Goal.OPTIMUM) -> Solved:
        if self.locality.delay or goal == Goal.FAMILY:
            return super().solve(sites, runner, goal)
        shared = list(self._shared_windows(sites))
        results = []
        together = runner.solve(map(self._pose_once, shared), len(shared)) if shared else []
        for sharers, solutions in zip(shared, together, strict=True):
            if not solutions.verdict.any():
                results.append((sharers, solutions.split(len(sharers))))
        if results:
            sites = np.setdiff1d(sites, np.concatenate([sharers for sharers, _ in results]))
        return results + super().solve(sites, runner, goal)

    def _shared_windows(self, sites: Array) -> Iterator[Array]:
        """Yield sites of one order that share a large window, as when the band covers them all."""
        own = np.diff(self._own.indptr)
        sharing = defaultdict(list)
        for site in sites[(self.state_counts[sites] >= _LARGE_WINDOW) & (own[sites] > 0)]:
            sharing[self.at(site).tobytes(), own[site]].append(site)
        return (np.array(sharers) for sharers in sharing.values() if len(sharers) > _SHARERS)

    def _pose_once(self, sharers: Array) -> LQStack:
        states = self.at(sharers[0])[: self.state_counts[sharers[0]]]
        start = states[None, :, None] == row_lists(self._own, sharers).ravel()
        return replace(self.pose(sharers[:1]), start=start.astype(float))

    def at(self, site: int) -> Array:
        return self.table.indices[self.table.indptr[site] : self.table.indptr[site + 1]]

    def members(self, batch: Array) -> Members:
        rows = row_lists(self.table, batch)
        return Members(rows, np.zeros((rows.shape[1], 0), dtype=int))

    def can_grow(self, cells: Array) -> bool:
        graph = graph_of(self.problem.space)
        hops = max(self.locality.band)
        return graph.windows(cells, hops + 1).nnz > graph.windows(cells, hops).nnz


def signals_within(signals: Signals, hops: int, band: int | None = None) -> Sparse:
    """Return in row j the signals of the sites that hear site j within `hops` hops.

    An error names the user's `band`, if that is not `hops`.
    """
    graph = graph_of(signals.space)
    require_small_windows(signals, hops, band)
    runs = slices(graph.count, 1, _SITES_AT_ONCE)
    return block([[_within(signals, np.arange(run.start, run.stop), hops, band)] for run in runs])


def require_small_windows(signals: Signals, hops: int, band: int | None = None) -> None:
    """Try the best connected sites and a sample of the others, before anything large is built."""
    graph = graph_of(signals.space)
    count = min(_TRIED_SITES, graph.count)
    _within(signals, np.argpartition(-np.diff(graph.tells.indptr), count - 1)[:count], hops, band)
    sample = _within(signals, np.linspace(0, graph.count - 1, count).astype(int), hops, band)
    total = int(np.median(np.diff(sample.indptr)) * graph.count)
    require_sparse(total, f"band {hops if band is None else band:,}", "narrow the band")


def _within(signals: Signals, sites: Array, hops: int, band: int | None) -> Sparse:
    graph = graph_of(signals.space)
    reached = graph.windows(sites, hops, np.diff(signals.by_site.indptr))
    found = reached @ signals.by_site
    sizes = np.diff(found.indptr)
    if sizes.max() > WINDOW_SIZE:
        listeners = np.diff(graph.tells.indptr)
        inside = sparsity.neighbours(reached, sizes.argmax(keepdims=True))
        hub = inside[listeners[inside].argmax()]
        raise ValueError(
            f"band {hops if band is None else band:,} gives site {sites[sizes.argmax()]} a window "
            f"with {sizes.max():,} states or inputs at least, and the limit is {WINDOW_SIZE:,}; "
            f"its largest hub is site {hub}, which {listeners[hub]:,} sites hear. Narrow the band, "
            "or take links of that hub out of graph"
        )
    return found
