"""The window of a lattice, cut out of its kernels."""

from collections.abc import Callable

import numpy as np

from .._limits import WINDOW_SIZE
from .._numerics.confined import Problems
from .._numerics.stacks import Array, Matrices, occupied
from .._systems.column import Column
from .._systems.convolution import window
from .._systems.kernel import Kernel
from .._systems.lattice import Lattice, find_offsets
from .loops import LatticeLoops
from .optimum import Band
from .problem import Problem


class LatticeWindow:
    """The states and inputs that a disturbance at the origin may move."""

    def __init__(self, problem: Problem, band: Band) -> None:
        assert isinstance(problem.space, Lattice)
        self.problem, self.lattice = problem, problem.space
        self.n, self.m = problem.plant._operators.B.shape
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
        taps, places = weight._on(self.lattice, "the weight")._taps, self.places()
        return window(taps, self.lattice, self.sites, self.sites)[np.ix_(places, places)]

    def pose(self) -> Problems:
        lattice, (A, B, _, _) = self.lattice, self.problem.plant._wrapped
        parts = (A._taps, self.states), (B._taps, self.inputs)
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
        return Problems(plant, leak, weight, start, self.problem.discrete)

    def loops(self, response: Callable[[], Matrices]) -> LatticeLoops:
        """Wrap a response whose outputs run over `sites`."""
        plant = self.problem.plant
        # Offsets that wrap around, and weights that were wrapped, mean nothing on another ring.
        reach = int(np.abs(self.sites).sum(axis=1).max()) + self._coupling()
        bound = self.problem.weight._ring or 2 * reach >= min(self.lattice.shape)
        ring = self.lattice if bound and self.lattice.finite else None
        return LatticeLoops(
            plant._states, plant._inputs, plant.dt, lambda: Column(self.sites, response(), ring)
        )

    def spread(self, response: Matrices) -> Matrices:
        """Turn the outputs from the window's (x, u) into those of `sites`."""
        C = np.zeros((len(self.sites) * (self.n + self.m), len(response.A)))
        C[self.places()] = response.C
        return response._replace(C=C, D=np.zeros((len(C), self.n)))

    def _coupling(self) -> int:
        return max(kernel.band for kernel in self.problem.plant._operators[:2])


def sites_within(lattice: Lattice, hops: int, signals_each: int) -> Array:
    sites = lattice.ball(hops, WINDOW_SIZE // max(1, signals_each))
    if sites is None:
        raise ValueError(
            f"band {hops:,} makes a window with more than {WINDOW_SIZE:,} states or inputs, "
            "which is the limit; narrow the band, or see centralized_cost for no band at all"
        )
    return sites
