"""Static convolution operators."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ... import _drawing
from ..._arguments import dense_matrix, integers, is_scalar, is_table, number, real_array
from ..._limits import require_dense
from ..._numerics.arrays.sparsity import Sparse
from ..._numerics.arrays.stacks import Array, transpose
from ..._storage import FORMAT, State, read_format
from ..._types import SitesLike
from . import convolution
from .convolution import Taps
from .grid import Grid, Site, offset_keys

# A wavenumber is one of a ring's if it differs by no more than the rounding of 2 pi k / N.
_ON_THE_RING = 1e-15


class Kernel:
    """A static convolution operator, ``(K x)[n] = sum_m K[m] x[n - m]``.

    Kernels add, subtract, scale with ``*`` and compose with ``@``. In these operations a dict
    serves as a kernel, a matrix is the pointwise operator, and a number is that multiple of
    the identity. A 1 by 1 kernel times (``*``) any other acts on each of its entries.
    ``K[m]`` is the block at offset m, and iteration yields the offsets of the nonzero blocks.

    Parameters
    ----------
    blocks : dict or array_like
        Matrices of one shape, by offset. An offset is an integer, or a tuple of integers on a
        lattice of several dimensions. A vector is a row.

    See Also
    --------
    laplacian, local_error, deviation_from_average

    Examples
    --------
    >>> difference = cs.Kernel({0: 1, 1: -1})
    >>> difference.T @ difference
    Kernel({-1: [[-1.0]], 0: [[2.0]], 1: [[-1.0]]})
    >>> difference.toarray(3)
    array([[ 1.,  0., -1.],
           [-1.,  1.,  0.],
           [ 0., -1.,  1.]])
    """

    __array_ufunc__ = None

    def __init__(self, blocks: KernelLike | Taps) -> None:
        self._taps: Taps = (
            blocks if isinstance(blocks, Taps) else taps_of(as_kernel(blocks, "blocks"))
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of each block."""
        return self._taps.blocks.shape[1:]

    @property
    def band(self) -> int:
        """The most hops that any nonzero block spans."""
        return int(np.abs(self._taps.offsets).sum(axis=1).max(initial=0))

    @property
    def T(self) -> Kernel:
        """The adjoint, whose block at m is ``K[-m].T``."""
        return make_kernel(-self._taps.offsets, transpose(self._taps.blocks), self._taps.ring)

    def symbol(self, wavenumber: ArrayLike) -> Array:
        """Return ``sum_m K[m] exp(-1j * wavenumber * m)``.

        Parameters
        ----------
        wavenumber : float, tuple or array_like
            In radians per site, with one entry for each axis of the lattice. An array of
            wavenumbers gives a stack of matrices.
        """
        ndim = self._taps.ndim or (len(wavenumber) if isinstance(wavenumber, tuple) else 1)
        rows, shape = wavenumber_rows(wavenumber, ndim)
        return symbols_at(self, rows).reshape(*shape, *self.shape)

    def tosparse(self, sites: SitesLike) -> Sparse:
        """Return the site-major matrix on a ring or torus, as a sparse array."""
        lattice = Grid.parse(sites)
        if not lattice.finite:
            raise ValueError("sites is infinite, and a matrix is not; pass a number of sites")
        return convolution.flat_matrix(taps_of(wrap_kernel(self, lattice, "the kernel")), lattice)

    def toarray(self, sites: SitesLike) -> Array:
        """Return the site-major matrix on a ring or torus."""
        lattice = Grid.parse(sites)
        if lattice.finite:
            require_dense(lattice.count * max(self.shape), "toarray", "use tosparse(sites)")
        return self.tosparse(sites).toarray()

    def plot(self, ax: Axes | None = None, *, log: bool = False, **kwargs: Any) -> ct.ControlPlot:
        """Plot the Frobenius norm of each block against its offset, or as a map in two dimensions.

        With `log` the sizes are on a logarithmic scale, on which exponential decay is straight.
        """
        sizes = np.linalg.norm(self._taps.blocks, axis=(1, 2))
        return _drawing.offset_plot(
            self._taps.offsets_in(1), sizes, "Frobenius norm", ax, kwargs, log
        )

    def __getitem__(self, offset: Site) -> Array:
        wanted = integers(offset, "offset").reshape(1, -1)
        if self._taps.ndim not in (0, wanted.shape[1]):
            raise ValueError(
                f"offset {offset} must have {self._taps.ndim} entries, one for each axis"
            )
        block = convolution.blocks_at(
            self._taps, self._taps.ring.wrap(wanted) if self._taps.ring else wanted
        )
        block.flags.writeable = False
        return block[0]

    def __iter__(self) -> Iterator[Site]:
        return iter(offset_keys(self._taps.offsets_in(1)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Kernel):
            return NotImplemented
        return all(map(np.array_equal, self._taps[:2], taps_of(other)[:2]))

    def __repr__(self) -> str:
        blocks = self._taps.blocks
        if not 0 < blocks.size <= 40:
            rows, columns = self.shape
            return f"<Kernel: {len(blocks)} blocks of {rows} by {columns}, band {self.band}>"
        return f"Kernel({dict(zip(self, (blocks + 0.0).tolist(), strict=True))})"

    def __neg__(self) -> Kernel:
        return self * -1.0

    def __add__(self, other: KernelLike) -> Kernel:
        if isinstance(other, ct.InputOutputSystem):
            return NotImplemented
        if is_scalar(other):
            other = number(other, "the other term")
            if other and self.shape[0] != self.shape[1]:
                raise ValueError("a number adds to a square kernel only; add a matrix instead")
            other = other * np.eye(*self.shape)
        other = as_kernel(other, "the other term", self.shape[0])
        if other.shape != self.shape:
            raise ValueError(
                f"cannot add kernels of shapes {self.shape} and {other.shape}; make them equal"
            )
        ndim, ring = _common_lattice(self, other)
        offsets = np.concatenate([self._taps.offsets_in(ndim), taps_of(other).offsets_in(ndim)])
        return make_kernel(
            offsets, np.concatenate([self._taps.blocks, taps_of(other).blocks]), ring
        )

    __radd__ = __add__

    def __sub__(self, other: KernelLike) -> Kernel:
        if isinstance(other, ct.InputOutputSystem):
            return NotImplemented
        return -(-self + other)

    def __rsub__(self, other: KernelLike) -> Kernel:
        return -self + other

    def __mul__(self, other: KernelLike) -> Kernel:
        if isinstance(other, ct.InputOutputSystem):
            return NotImplemented
        if is_scalar(other):
            blocks = self._taps.blocks * number(other, "the factor")
            return make_kernel(self._taps.offsets, blocks, self._taps.ring)
        pair = self, as_kernel(other, "the factor")
        scalar, matrix = pair if self.shape == (1, 1) else pair[::-1]
        if scalar.shape != (1, 1):
            raise ValueError("* needs a number or a 1 by 1 kernel; compose kernels with @")
        blocks = taps_of(scalar).blocks * np.eye(matrix.shape[0])
        return make_kernel(taps_of(scalar).offsets, blocks, taps_of(scalar).ring) @ matrix

    __rmul__ = __mul__

    def __truediv__(self, other: KernelLike) -> Kernel:
        return self * (1 / number(other, "the divisor"))

    def __matmul__(self, other: KernelLike) -> Kernel:
        if isinstance(other, ct.InputOutputSystem):
            return NotImplemented
        if is_scalar(other):
            return self * other
        other = as_kernel(other, "the right factor", self.shape[1])
        if self.shape[1] != other.shape[0]:
            raise ValueError(
                f"cannot compose kernels of shapes {self.shape} and {other.shape}; the first "
                "needs as many columns as the second has rows"
            )
        ndim, ring = _common_lattice(self, other)
        return make_kernel(*convolution.convolve(self._taps, taps_of(other), ndim, ring), ring)

    def __rmatmul__(self, other: KernelLike) -> Kernel:
        return self * other if is_scalar(other) else as_kernel(other, "the left factor") @ self

    def __getstate__(self) -> State:
        offsets, blocks, ring = self._taps
        return {"format": FORMAT, "ring": ring and ring.shape, "offsets": offsets, "blocks": blocks}

    def __setstate__(self, state: State) -> None:
        read_format(state)
        ring = Grid(state["ring"]) if state["ring"] else None
        self._taps = taps_of(make_kernel(state["offsets"], state["blocks"], ring))

    @cached_property
    def _spectrum(self) -> Array:
        assert self._taps.ring
        return convolution.spectrum(self._taps, self._taps.ring)


def make_kernel(offsets: Array, blocks: Array, ring: Grid | None = None) -> Kernel:
    """Build a kernel from checked arrays."""
    taps = convolution.collect(ring.wrap(offsets) if ring and offsets.shape[1] else offsets, blocks)
    return Kernel(taps._replace(ring=ring if taps.ndim else None))


def pointwise(matrix: Array) -> Kernel:
    return make_kernel(np.zeros((1, 0), dtype=np.int64), matrix[None])


def as_kernel(value: object, name: str, rows: int | None = None) -> Kernel:
    """Read a kernel, a dict or a matrix; a vector with `rows` entries is a column."""
    if isinstance(value, Kernel):
        return value
    if not is_table(value):
        return pointwise(dense_matrix(value, name, rows))
    offsets = read_offsets(value, name)
    blocks = [dense_matrix(block, f"{name}[{key}]", rows) for key, block in value.items()]
    return make_kernel(offsets, np.array(same_shape(blocks, name)))


def read_offsets(mapping: Mapping[Any, Any], name: str) -> Array:
    if not mapping:
        raise ValueError(f"{name} is an empty dict; give it at least one offset, such as {{0: 0}}")
    offsets = [integers(key, f"an offset of {name}").ravel() for key in mapping]
    if len({len(offset) for offset in offsets}) > 1:
        raise ValueError(f"{name} has offsets of different lengths; give each one entry per axis")
    return np.array(offsets)


def same_shape(blocks: list[Any], name: str) -> list[Any]:
    shapes = sorted({block.shape for block in blocks})
    if len(shapes) > 1:
        raise ValueError(f"{name} has blocks of shapes {shapes}; give all offsets one shape")
    return blocks


def wavenumber_rows(wavenumber: ArrayLike, ndim: int) -> tuple[Array, tuple[int, ...]]:
    """Return one wavenumber in each row, and the shape of the stack that they came in."""
    values = real_array(wavenumber, "wavenumber")
    if ndim == 1:
        single = isinstance(wavenumber, tuple) and values.size == 1
        return values.reshape(-1, 1), () if single else values.shape
    if values.shape[-1:] != (ndim,):
        raise ValueError(f"wavenumber has shape {values.shape}; give {ndim} entries, one per axis")
    return values.reshape(-1, ndim), values.shape[:-1]


def _common_lattice(first: Kernel, second: Kernel) -> tuple[int, Grid | None]:
    if taps_of(first).ndim and taps_of(second).ndim and taps_of(first).ndim != taps_of(second).ndim:
        raise ValueError(
            f"the kernels have offsets in {taps_of(first).ndim} and in {taps_of(second).ndim} "
            "dimensions; "
            "build both for one lattice"
        )
    if (ring := taps_of(first).ring) and taps_of(second).ring:
        wrap_kernel(second, ring, "the second kernel")
    return max(taps_of(first).ndim, taps_of(second).ndim), taps_of(first).ring or taps_of(
        second
    ).ring


KernelLike: TypeAlias = Kernel | Mapping[Site, ArrayLike] | ArrayLike


def taps_of(kernel: Kernel) -> Taps:
    return kernel._taps


def wrap_kernel(kernel: Kernel, lattice: Grid, name: str) -> Kernel:
    """Check that a kernel suits a lattice, and wrap its offsets."""
    taps = taps_of(kernel)
    if taps.ring not in (None, lattice):
        raise ValueError(
            f"{name} was built for {taps.ring}, but is used on {lattice}; build it with "
            f"sites={lattice.sites}"
        )
    if taps.ndim not in (0, lattice.ndim):
        raise ValueError(
            f"{name} has offsets in {taps.ndim} dimensions, but sites={lattice.sites} has "
            f"{lattice.ndim}; give each offset one entry for each entry of sites"
        )
    if taps.ring or 2 * kernel.band < min(lattice.shape):
        return kernel
    return make_kernel(lattice.wrap(taps.offsets), taps.blocks)


def symbols_at(kernel: Kernel, wavenumbers: Array) -> Array:
    if ring := taps_of(kernel).ring:
        steps = wavenumbers * ring.shape / (2 * np.pi)
        nearest = np.round(steps).astype(int)
        if np.allclose(steps, nearest, rtol=_ON_THE_RING, atol=0):
            return kernel._spectrum[ring.index(nearest)]
    return convolution.symbols(taps_of(kernel), wavenumbers)
