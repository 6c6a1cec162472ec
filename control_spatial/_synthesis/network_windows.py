"""The windows of a network, cut out of sparse matrices in batches."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._limits import WINDOW_SIZE
from .._numerics import sparsity
from .._numerics.confined import Problems, Solutions
from .._numerics.sparsity import Sparse, cut, row_lists
from .._numerics.stacks import Array, flip, groups, slices
from .._systems.graph import Graph
from .._systems.operators import block
from .._systems.signals import Signals
from .optimum import Band
from .problem import Problem
from .tasks import Runner

_SITES_AT_ONCE = 2**15
_TASK_ENTRIES = 2**19
# A window with this many states, shared by more than so many sites, is worth a task of its own.
_LARGE_WINDOW, _CROWD = 40, 4


class NetworkWindows:
    """Row j of `members` lists the entries of (x, u) that a disturbance at site j may move."""

    def __init__(self, problem: Problem, band: Band) -> None:
        plant = problem.plant
        self.problem, self._own = problem, plant._states.by_site
        states, inputs = map(signals_within, (plant._states, plant._inputs), band)
        self.state_counts, self.input_counts = np.diff(states.indptr), np.diff(inputs.indptr)
        self.members = block([[states, inputs]])
        self.members.sort_indices()
        self._effects = sparse.csr_array(block([list(plant._operators[:2])]).T)

    def batches(self, sites: Array) -> Iterator[Array]:
        """Split the sites that have states into runs whose windows are equally large."""
        own = np.diff(self._own.indptr)
        sites = sites[own[sites] > 0]
        states, inputs = self.state_counts[sites], self.input_counts[sites]
        # A window beside a hub leaks to many states, and would pad its whole batch.
        effects = (self.members @ np.diff(self._effects.indptr))[sites]
        crowding = np.log2(1 + effects // (16 * (states + inputs))).astype(int)
        for same in groups(np.column_stack([states, inputs, own[sites], crowding])):
            width = int(states[same[0]] + inputs[same[0]])
            for run in slices(len(same), width**2 << int(crowding[same[0]]), _TASK_ENTRIES):
                yield sites[same[run]]

    def pose(self, sites: Array) -> Problems:
        members = row_lists(self.members, sites)
        states = members[:, : self.state_counts[sites[0]]]
        plant, leak = sparsity.cut_with_rest(self._effects, members, states)
        start = (states[:, :, None] == row_lists(self._own, sites)[:, None, :]).astype(float)
        weight = cut(self.problem.weight, members, members)
        return Problems(flip(plant).copy(), flip(leak), weight, start, self.problem.discrete)

    def solve(self, sites: Array, runner: Runner) -> list[tuple[Array, Solutions]]:
        """Return batches of sites, each with the solutions of its windows."""
        crowds, results = list(self._crowds(sites)), []
        together = runner.solve(map(self._pose_once, crowds), len(crowds)) if crowds else []
        for crowd, solutions in zip(crowds, together, strict=True):
            if not solutions.verdict.any():
                results.append((crowd, solutions.split(len(crowd))))
        if results:
            sites = np.setdiff1d(sites, np.concatenate([crowd for crowd, _ in results]))
        batches = list(self.batches(sites))
        solved = runner.solve(map(self.pose, batches), sum(map(len, batches)))
        return results + list(zip(batches, solved, strict=True))

    def _crowds(self, sites: Array) -> Iterator[Array]:
        """Yield sites of one order that share a large window, as when the band covers them all."""
        own, sharing = np.diff(self._own.indptr), defaultdict(list)
        for site in sites[(self.state_counts[sites] >= _LARGE_WINDOW) & (own[sites] > 0)]:
            sharing[self.at(site).tobytes(), own[site]].append(site)
        return (np.array(crowd) for crowd in sharing.values() if len(crowd) > _CROWD)

    def _pose_once(self, crowd: Array) -> Problems:
        states = self.at(crowd[0])[: self.state_counts[crowd[0]]]
        start = states[None, :, None] == row_lists(self._own, crowd).ravel()
        return replace(self.pose(crowd[:1]), start=start.astype(float))

    def at(self, site: int) -> Array:
        return self.members.indices[self.members.indptr[site] : self.members.indptr[site + 1]]


def signals_within(signals: Signals, hops: int) -> Sparse:
    """Return in row j the signals of the sites that hear site j within `hops` hops."""
    graph = signals.space
    assert isinstance(graph, Graph)
    listeners = np.diff(graph.tells.indptr)
    # The best connected sites go first, so that a hub is refused before anything large is built.
    hubs = np.argpartition(-listeners, min(8, graph.count) - 1)[:8]
    runs = [np.arange(run.start, run.stop) for run in slices(graph.count, 1, _SITES_AT_ONCE)]
    pieces = []
    for sites in [hubs, *runs]:
        reached = graph.windows(sites, hops)
        pieces.append(reached @ signals.by_site)
        sizes = np.diff(pieces[-1].indptr)
        if sizes.max() > WINDOW_SIZE:
            inside = sparsity.neighbours(reached, sizes.argmax(keepdims=True))
            hub = inside[listeners[inside].argmax()]
            raise ValueError(
                f"band {hops:,} gives site {sites[sizes.argmax()]} a window with "
                f"{sizes.max():,} states or inputs, and the limit is {WINDOW_SIZE:,}; its "
                f"largest hub is site {hub}, which {listeners[hub]:,} sites hear. Narrow the "
                "band, or take links of that hub out of graph"
            )
    return block([[piece] for piece in pieces[1:]])
