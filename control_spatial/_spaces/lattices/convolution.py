"""Sums of shifted matrices, held as sorted offsets and one block for each."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._limits import require_sparse
from ..._numerics.arrays.sparsity import Sparse
from ..._numerics.arrays.stacks import EPS, Array, slices, snap
from .grid import Grid, find_offsets


class Taps(NamedTuple):
    """The nonzero blocks of a convolution. Offsets have no coordinates if it is pointwise."""

    offsets: Array
    blocks: Array
    # The one finite lattice on which the blocks have their meaning, if there is such a lattice.
    ring: Grid | None = None

    @property
    def ndim(self) -> int:
        return self.offsets.shape[1]

    def offsets_in(self, ndim: int) -> Array:
        if self.offsets.shape[1]:
            return self.offsets
        return np.zeros((len(self.offsets), ndim), dtype=np.int64)


def collect(offsets: Array, blocks: Array) -> Taps:
    """Add up the blocks that share an offset, and drop those that vanish."""
    if len(blocks) > 1:
        order = np.lexsort(offsets.T[::-1]) if offsets.shape[1] else np.arange(len(blocks))
        offsets = offsets[order]
        blocks = blocks[order]
        first = np.flatnonzero(np.append(True, (offsets[1:] != offsets[:-1]).any(axis=1)))
        if len(first) < len(blocks):
            noise = 2 * EPS * np.add.reduceat(np.abs(blocks), first)
            offsets = offsets[first]
            blocks = snap(np.add.reduceat(blocks, first), noise)
    kept = blocks.any(axis=(1, 2))
    offsets = offsets[kept]
    blocks = blocks[kept]
    blocks.flags.writeable = False
    return Taps(offsets if offsets.any() else offsets[:, :0], blocks)


def convolve(first: Taps, second: Taps, ndim: int, ring: Grid | None) -> tuple[Array, Array]:
    """Return the offsets and blocks of a product, not yet collected."""
    pairs = len(first.blocks) * len(second.blocks)
    if ring is not None and pairs > 16 * ring.count:
        return from_spectrum(spectrum(first, ring) @ spectrum(second, ring), ring)
    size = pairs * first.blocks.shape[1] * second.blocks.shape[2]
    require_sparse(size, "the product of two kernels", "give them fewer blocks")
    offsets = first.offsets_in(ndim)[:, None] + second.offsets_in(ndim)
    blocks = first.blocks[:, None] @ second.blocks
    return offsets.reshape(pairs, ndim), blocks.reshape(pairs, *blocks.shape[2:])


def spectrum(taps: Taps, ring: Grid) -> Array:
    """Return the symbol at all the wavenumbers of a finite lattice, in flat order."""
    shape = taps.blocks.shape[1:]
    require_sparse(ring.count * math.prod(shape), f"a kernel on all of {ring}", "take fewer sites")
    table = np.zeros((ring.count, *shape))
    np.add.at(table, ring.index(taps.offsets_in(ring.ndim)), taps.blocks)
    values = np.fft.fftn(table.reshape(*ring.shape, *shape), axes=range(ring.ndim))
    noise = 16 * EPS * np.abs(taps.blocks).sum(axis=0)
    return _snap_complex(values.reshape(table.shape), noise, noise)


def from_spectrum(values: Array, ring: Grid) -> tuple[Array, Array]:
    grid = values.reshape(*ring.shape, *values.shape[1:])
    blocks = np.fft.ifftn(grid, axes=range(ring.ndim)).real.reshape(values.shape)
    return ring.wrap(ring.positions()), snap(blocks, EPS * np.abs(values).mean(axis=0))


def symbols(taps: Taps, wavenumbers: Array) -> Array:
    """Return the sum of ``block * exp(-i k offset)`` for each row k of `wavenumbers`."""
    count, rows, columns = taps.blocks.shape
    offsets = taps.offsets_in(wavenumbers.shape[1])
    blocks = taps.blocks.reshape(count, rows * columns)
    sizes = 8 * EPS * np.abs(blocks)
    values = np.empty((len(wavenumbers), rows * columns), dtype=complex)
    # Splitting off the sum of the blocks keeps every digit of a symbol that vanishes at zero.
    total = snap(blocks.sum(axis=0), sizes.sum(axis=0))
    for run in slices(len(wavenumbers), count):
        angles = wavenumbers[run] @ offsets.T
        drop = 2 * np.sin(angles / 2) ** 2
        raw = total - drop @ blocks - 1j * (np.sin(angles) @ blocks)
        values[run] = _snap_complex(raw, drop @ sizes, np.minimum(np.abs(angles), 1) @ sizes)
    return values.reshape(len(wavenumbers), rows, columns)


def _snap_complex(values: Array, real_noise: Array, imaginary_noise: Array) -> Array:
    return snap(values.real, real_noise) + 1j * snap(values.imag, imaginary_noise)


def blocks_at(taps: Taps, offsets: Array) -> Array:
    place = find_offsets(taps.offsets_in(offsets.shape[-1]), offsets)
    if len(taps.blocks) == 0:
        return np.zeros((*place.shape, *taps.blocks.shape[1:]))
    return np.where((place >= 0)[..., None, None], taps.blocks[place], 0.0)


def window(taps: Taps, lattice: Grid, rows: Array, columns: Array) -> Array:
    """Return the matrix from the sites `columns` to the sites `rows`; `taps` are wrapped."""
    _, height, width = taps.blocks.shape
    blocks = blocks_at(taps, lattice.wrap(rows[:, None] - columns))
    return blocks.swapaxes(1, 2).reshape(len(rows) * height, len(columns) * width)


def flat_matrix(taps: Taps, lattice: Grid) -> Sparse:
    _, height, width = taps.blocks.shape
    tap, row, column = np.nonzero(taps.blocks)
    entries = lattice.count * max(len(tap), height)
    require_sparse(entries, f"the flat form on {lattice}", "take fewer sites")
    sources = lattice.index(lattice.positions()[:, None] - taps.offsets_in(lattice.ndim))
    rows = np.arange(lattice.count)[:, None] * height + row
    columns = sources[:, tap] * width + column
    values = np.tile(taps.blocks[tap, row, column], lattice.count)
    shape = lattice.count * height, lattice.count * width
    return sparse.csr_array((values, (rows.ravel(), columns.ravel())), shape=shape)
