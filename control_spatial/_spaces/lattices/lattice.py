"""A ring, a torus or an infinite lattice, as a space whose operators are kernels."""

import numpy as np

from ..._limits import WINDOW_SIZE
from ..._numerics.arrays.sparsity import Sparse
from ..._numerics.arrays.stacks import Array
from ..._numerics.flows.stepping import Action
from ..._storage import stored
from ..space import Entries, Space
from .grid import Grid, Site
from .kernel import Kernel, as_kernel, make_kernel, pointwise, taps_of, wrap_kernel


@stored("lattice")
class Lattice(Grid, Space):
    invariant = True

    @property
    def reversed(self) -> "Lattice":
        return self

    @property
    def picture_shape(self) -> tuple[int, int] | None:
        return (self.shape[0], self.shape[1]) if self.ndim == 2 else None

    @property
    def given_links(self) -> bool:
        return False

    def matches(self, other: object) -> bool:
        return other == self

    def peers(self, site: Site, cells: Array, offsets: Array) -> list[Site]:
        return self.shift(site, offsets)

    def hops(self, receivers: Array, senders: Array, offsets: Array) -> Array:
        return np.abs(self.wrap(offsets)).sum(axis=-1)

    def heard(self, cell: int, hops: int) -> tuple[Array, Array]:
        offsets = sites_within(self, hops, 1)
        return np.zeros(len(offsets), dtype=int), offsets

    def local(self, matrix: Array | Sparse) -> Kernel:
        return pointwise(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())

    def read(self, value: object, name: str, rows: int | None) -> Kernel:
        kernel = as_kernel(value, name, rows)
        self.wrapped(kernel, name)
        return kernel

    def wrapped(self, operator: Kernel, name: str = "the operator") -> Kernel:
        return wrap_kernel(operator, self, name)

    def flatten(self, operator: Kernel) -> Sparse:
        return operator.tosparse(self.shape)

    def entries(self, operator: Kernel) -> Entries:
        taps = taps_of(self.wrapped(operator))
        tap, rows, columns = np.nonzero(taps.blocks)
        offsets = taps.offsets_in(self.ndim)[tap]
        return Entries(rows, columns, taps.blocks[tap, rows, columns], offsets, taps.ring)

    def assemble(self, entries: Entries, shape: tuple[int, int]) -> Kernel:
        offsets, tap = np.unique(entries.offsets, axis=0, return_inverse=True)
        blocks = np.zeros((len(offsets), *shape))
        np.add.at(blocks, (tap.ravel(), entries.rows, entries.columns), entries.values)
        return make_kernel(offsets, blocks, entries.ring)


def site_action(kernel: Kernel, lattice: Lattice) -> Action:
    """Return the kernel as a function of tables that have a row for each site."""
    taps = taps_of(lattice.wrapped(kernel))
    if not taps.ndim:
        own = np.ascontiguousarray(kernel[0].T)
        return lambda table: table @ own
    tap, column = np.nonzero(taps.blocks.any(axis=1))
    sources = lattice.index(lattice.positions()[:, None] - taps.offsets[tap])
    places = sources * kernel.shape[1] + column
    matrix = taps.blocks[tap, :, column]
    return lambda table: table.take(places) @ matrix


def sites_within(lattice: Lattice, hops: int, signals_each: int) -> Array:
    sites = lattice.ball(hops, WINDOW_SIZE // max(1, signals_each))
    if sites is None:
        raise ValueError(
            f"band {hops:,} makes a window with more than {WINDOW_SIZE:,} states or inputs, "
            "which is the limit; narrow the band, or see centralized_cost for no band at all"
        )
    return sites
