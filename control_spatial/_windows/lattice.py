"""The window of a lattice, cut out of its kernels."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from .._numerics.arrays.stacks import Array, Matrices, occupied
from .._numerics.lq.problems import LQStack
from .._problem.locality import Locality
from .._problem.problem import Problem
from .._spaces.lattices.column import Column
from .._spaces.lattices.convolution import window
from .._spaces.lattices.grid import find_offsets
from .._spaces.lattices.kernel import Kernel, taps_of, wrap_kernel
from .._spaces.lattices.lattice import Lattice, sites_within
from .._storage import Lazy
from .closed_loops import LatticeLoops
from .interface import Members, Windows

ORIGIN = np.zeros(1, dtype=int)


class LatticeWindow(Windows):
    """The states and inputs that a disturbance at the origin may move."""

    def __init__(self, problem: Problem, locality: Locality) -> None:
        super().__init__(problem, locality)
        self.lattice = cast(Lattice, problem.space)
        band = locality.band
        self.n = problem.plant.states.size
        self.m = problem.plant.inputs.size
        self.states = sites_within(self.lattice, band[0], self.n)
        same = band[0] == band[1] and self.m <= self.n
        self.inputs = self.states if same else sites_within(self.lattice, band[1], self.m)
        self.sites = max(self.states, self.inputs, key=len)

    def places(self) -> Array:
        """Return where the window's (x, u) lies among the signals of `sites`, site by site."""
        states, inputs = (
            find_offsets(self.sites, offsets)[:, None] * (self.n + self.m)
            for offsets in (self.states, self.inputs)
        )
        return np.append(states + np.arange(self.n), inputs + self.n + np.arange(self.m))

    def cut(self, weight: Kernel) -> Array:
        """Return the part of a kernel on (x, u) that lies in the window."""
        taps = taps_of(wrap_kernel(weight, self.lattice, "the weight"))
        places = self.places()
        return window(taps, self.lattice, self.sites, self.sites)[np.ix_(places, places)]

    def weights(self, batch: Array) -> Array:
        return self.cut(self.problem.weight)[None]

    def pose(self, batch: Array = ORIGIN) -> LQStack:
        lattice = self.lattice
        A, B, _, _ = self.problem.plant.wrapped
        parts = (taps_of(A), self.states), (taps_of(B), self.inputs)
        reached = [sites[:, None] + taps.offsets_in(lattice.ndim) for taps, sites in parts]
        moved = np.concatenate([sites.reshape(-1, lattice.ndim) for sites in reached])
        moved = np.unique(lattice.wrap(moved), axis=0)
        plant, leak = (
            np.hstack([window(taps, lattice, rows, sites) for taps, sites in parts])
            for rows in (self.states, moved[find_offsets(self.states, moved) < 0])
        )
        start = np.kron(~occupied(self.states, 1)[:, None], np.eye(self.n))
        arrays = plant, leak[leak.any(axis=1)], self.cut(self.problem.weight), start
        plant, leak, weight, start = (array[None] for array in arrays)
        return LQStack(
            plant, leak, weight, start, self.problem.discrete, release=self.releases(batch)
        )

    def loops(self, response: Callable[[], Matrices]) -> LatticeLoops:
        """Wrap a response whose outputs run over `sites`."""
        plant = self.problem.plant
        # Offsets that wrap around, and weights that were wrapped, mean nothing on another ring.
        reach = int(np.abs(self.sites).sum(axis=1).max()) + self._coupling()
        bound = taps_of(self.problem.weight).ring or 2 * reach >= min(self.lattice.shape)
        ring = self.lattice if bound and self.lattice.finite else None
        column = Lazy(lambda: Column(self.sites, response(), ring))
        return LatticeLoops(plant.states, plant.inputs, plant.dt, self.locality.delay, column)

    def by_offset(self, response: Matrices) -> Matrices:
        """Turn the outputs from the window's (x, u) into those of `sites`."""
        C = np.zeros((len(self.sites) * (self.n + self.m), len(response.A)))
        C[self.places()] = response.C
        return response._replace(C=C, D=np.zeros((len(C), self.n)))

    def _coupling(self) -> int:
        return max(kernel.band for kernel in self.problem.plant.operators[:2])

    def batches(self, cells: Array) -> Iterator[Array]:
        yield ORIGIN

    def members(self, batch: Array) -> Members:
        site, rows = np.divmod(self.places(), self.n + self.m)
        return Members(rows[None], self.sites[site])

    def can_grow(self, cells: Array) -> bool:
        return self._coupling() > 0 and len(self.sites) < self.lattice.count
