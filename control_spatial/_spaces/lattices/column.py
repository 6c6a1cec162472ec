"""The response of a lattice system to the input of one site, when it spans finitely many."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._limits import require_dense
from ..._numerics.arrays.sparsity import active_states
from ..._numerics.arrays.stacks import Array, Matrices, occupied
from ..._numerics.transfer.reduction import minimal
from ..._storage import stored
from ..operators import Quadruple, entries, part
from .convolution import blocks_at, window
from .grid import Grid
from .kernel import Kernel, make_kernel, pointwise, taps_of, wrap_kernel
from .lattice import Lattice


@stored("column")
class Column(NamedTuple):
    """A dense system whose outputs are those of the sites at `offsets`, site by site."""

    offsets: Array
    system: Matrices
    ring: Grid | None = None

    def blocks(self) -> tuple[Array, Array]:
        """Return C and D with one block for each offset."""
        _, _, C, D = self.system
        count = len(self.offsets)
        height = len(C) // len(self.offsets)
        return C.reshape(count, height, C.shape[1]), D.reshape(count, height, D.shape[1])

    def operators(self) -> Quadruple:
        C, D = (make_kernel(self.offsets, blocks, self.ring) for blocks in self.blocks())
        return Quadruple(pointwise(self.system.A), pointwise(self.system.B), C, D)

    def reduced(self, discrete: bool) -> "Column":
        units = np.tile(np.arange(len(self.system.C) // len(self.offsets)), len(self.offsets))
        return self._replace(system=minimal(self.system, discrete, output_units=units))


def find_column(operators: Quadruple, lattice: Lattice) -> Column | None:
    """Return the response, or None if the couplings let it travel without end.

    The kernels must be wrapped on `lattice`.
    """
    A, B, C, D = operators
    ring = next((taps_of(kernel).ring for kernel in operators if taps_of(kernel).ring), None)
    if not (A.band or B.band):
        offsets = _support(lattice, C, D)
        C, D = (blocks_at(taps_of(kernel), offsets) for kernel in (C, D))
        stacked = (M.reshape(len(offsets) * M.shape[1], M.shape[2]) for M in (C, D))
        return Column(offsets, Matrices(A[0], B[0], *stacked), ring)
    links, driven, observed = (occupied(entries(kernel), 0) for kernel in (A, B, C))
    kept = active_states(sparse.csr_array(links), occupied(driven, 1), occupied(observed, 0))
    A = part(A, kept, kept)
    B = part(B, kept, slice(None))
    C = part(C, slice(None), kept)
    reach = _reach(A, B, lattice)
    if reach is None:
        return None
    sites = _support(lattice, reach)
    offsets = _support(lattice, wrap_kernel(_pattern(C) @ reach, lattice, "C"), D)
    require_dense(len(sites) * len(kept), "the response to one site", "use narrower bands")
    moved = np.flatnonzero(blocks_at(taps_of(reach), sites))
    system = Matrices(
        window(taps_of(A), lattice, sites, sites)[np.ix_(moved, moved)],
        window(taps_of(B), lattice, sites, lattice.origin)[moved],
        window(taps_of(C), lattice, offsets, sites)[:, moved],
        window(taps_of(D), lattice, offsets, lattice.origin),
    )
    return Column(offsets, system, ring)


def _reach(A: Kernel, B: Kernel, lattice: Lattice) -> Kernel | None:
    """Return the pattern of the states that an input moves, by offset."""
    if _travels(A, lattice):
        return None
    links = _pattern(A)
    reach = _pattern(_pattern(B) @ np.ones((B.shape[1], 1)))
    while (wider := _pattern(wrap_kernel(reach + links @ reach, lattice, "A"))) != reach:
        reach = wider
    return reach


def _travels(A: Kernel, lattice: Lattice) -> bool:
    """Say whether a feedback loop among the states passes through another site."""
    labels = sparse.csgraph.connected_components(entries(A).any(axis=0), connection="strong")[1]
    away = entries(A)[taps_of(A).offsets_in(lattice.ndim).any(axis=1)].any(axis=0)
    return bool((away & (labels[:, None] == labels)).any())


def _pattern(kernel: Kernel) -> Kernel:
    return make_kernel(
        taps_of(kernel).offsets, (np.abs(entries(kernel)) > 0) * 1.0, taps_of(kernel).ring
    )


def _support(lattice: Lattice, *kernels: Kernel) -> Array:
    offsets = [taps_of(kernel).offsets_in(lattice.ndim) for kernel in kernels]
    return np.unique(np.concatenate([lattice.origin, *offsets]), axis=0)
