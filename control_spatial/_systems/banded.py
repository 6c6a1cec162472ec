"""Spatially invariant systems whose transfer function has a finite band."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import control as ct
import numpy as np
import scipy.linalg
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import _drawing
from .._arguments import integers, is_table, shared_timebase, state_space
from .._numerics.arrays.stacks import Array, Matrices, largest
from .._numerics.transfer.norms import squared_h2
from .._numerics.transfer.polynomials import fraction
from .._numerics.transfer.reduction import minimal
from .._spaces.lattices.column import Column, find_column
from .._spaces.lattices.convolution import blocks_at
from .._spaces.lattices.grid import Site, offset_keys
from .._spaces.lattices.kernel import Kernel, read_offsets, same_shape, taps_of, wrap_kernel
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, static
from .._spaces.signals import Signals
from .._types import SitesLike, Timebase
from .invariant import SpatiallyInvariantSystem
from .lazy import default_timebase, read_timebase
from .model import Model, lattice_model
from .structured import StructuredSystem


class BandedTF(SpatiallyInvariantSystem):
    """A spatially invariant system whose transfer function has a finite band.

    The output is ``y[n] = sum_m G[m] u[n - m]``. The system is held in state space, and makes
    polynomials only for `kernel`. Sums and products of such systems are again of this class.

    Parameters
    ----------
    kernel : dict or Kernel
        For each offset a python-control system or a matrix, all of one shape.
    sites, dt, **kwargs
        As for `SpatiallyInvariantSystem`.

    See Also
    --------
    SpatiallyInvariantSystem

    Examples
    --------
    >>> lag = ct.tf(1, [1, 1])
    >>> G = cs.BandedTF({0: lag, 1: -lag})
    >>> (G * G).band
    2
    >>> round(float((G * G).kernel[1].dcgain()), 6)
    -2.0
    """

    def __init__(
        self,
        kernel: Mapping[Site, ct.LTI | ArrayLike] | Kernel | ct.LTI | Model,
        *,
        sites: SitesLike = np.inf,
        **kwargs: Any,
    ) -> None:
        if isinstance(kernel, Model):
            super().__init__(kernel, **kwargs)
            return
        lattice = Lattice.parse(sites)
        if isinstance(kernel, Kernel):
            operators = static(lattice, kernel)
            dt = None
        else:
            table = kernel if is_table(kernel) else {0: kernel}
            operators, dt = _stack(table)
        for operator in operators:
            wrap_kernel(operator, lattice, "kernel")
        dt = default_timebase(kwargs, operators) if dt is None else read_timebase(kwargs, dt)
        super().__init__(lattice_model(lattice, operators, dt), **kwargs)

    @property
    def band(self) -> int:
        """The most hops from an input to an output that it moves."""
        _, _, C, D = self._model.wrapped
        return max(C.band, D.band)

    @property
    def kernel(self) -> Mapping[Site, ct.TransferFunction]:
        """The transfer function at each offset, which is zero outside the band."""
        return _Entries(self._model)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> ct.ControlPlot:
        """Plot the H2 norm of each entry against its offset, counting a direct term's size."""
        offsets = _offsets(self._model)
        stack = Matrices(
            *map(np.array, zip(*(_entry(self._model, at) for at in offsets), strict=True))
        )
        dynamic = squared_h2(stack._replace(D=0 * stack.D), self._model.discrete)
        if np.isinf(dynamic).any():
            raise ValueError("the system is unstable, so its entries have no size; see .kernel")
        sizes = np.sqrt(dynamic + (stack.D**2).sum(axis=(1, 2)))
        return _drawing.offset_plot(offsets, sizes, "$H_2$ norm", ax, kwargs)

    def _combination(self, other: StructuredSystem | None, model: Model) -> StructuredSystem:
        return as_banded(model) if isinstance(other, BandedTF) else SpatiallyInvariantSystem(model)


def as_banded(model: Model) -> SpatiallyInvariantSystem:
    """Return a lattice system, as a `BandedTF` if its band is finite."""
    lattice = cast(Lattice, model.space)
    if any(taps_of(kernel).ring for kernel in model.operators):
        column = find_column(model.wrapped, lattice)
    else:
        column = find_column(model.operators, lattice.unrolled)
    if column is None:
        return SpatiallyInvariantSystem(model)
    operators = column.reduced(model.discrete).operators()
    states = Signals.each(lattice, operators.A.shape[0], model.states.prefix)
    return BandedTF(replace(model, operators=operators, states=states))


def _stack(table: Mapping[Site, object]) -> tuple[Quadruple, Timebase]:
    offsets = read_offsets(table, "kernel")
    systems = [state_space(entry, f"kernel[{key}]") for key, entry in table.items()]
    dt = None
    for system in same_shape(systems, "kernel"):
        dt = shared_timebase(dt, system.dt, "the entries of kernel")
    A, B, C, D = zip(*map(ct.ssdata, systems), strict=True)
    block_diag = scipy.linalg.block_diag
    column = Column(offsets, Matrices(block_diag(*A), np.vstack(B), block_diag(*C), np.vstack(D)))
    return column.reduced(bool(dt)).operators(), dt


class _Entries(Mapping[Site, ct.TransferFunction]):
    def __init__(self, system: Model) -> None:
        self._system = system
        self._offsets = offset_keys(_offsets(system))

    def __getitem__(self, offset: Site) -> ct.TransferFunction:
        system = self._system
        wanted = integers(offset, "offset").ravel()
        if len(wanted) != cast(Lattice, system.space).ndim:
            raise ValueError(f"offset {offset} must have one entry for each axis of the lattice")
        A, B, C, D = _entry(system, wanted)
        table = [
            [
                fraction(
                    minimal(Matrices(A, B[:, [j]], C[[i]], D[[i]][:, [j]]), system.discrete),
                    float(largest(A)),
                )
                for j in range(D.shape[1])
            ]
            for i in range(D.shape[0])
        ]
        num, den = ([[pair[k] for pair in row] for row in table] for k in (0, 1))
        return ct.tf(num, den, system.dt)

    def __contains__(self, offset: object) -> bool:
        return offset in self._offsets

    def __iter__(self) -> Iterator[Site]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)

    def __repr__(self) -> str:
        return f"<transfer functions at {len(self)} offsets>"


def _offsets(model: Model) -> Array:
    return cast(Column, find_column(model.wrapped, cast(Lattice, model.space))).offsets


def _entry(model: Model, offset: Array) -> Matrices:
    A, B, C, D = model.wrapped
    at = cast(Lattice, model.space).wrap(offset[None])
    return Matrices(A[0], B[0], blocks_at(taps_of(C), at)[0], blocks_at(taps_of(D), at)[0])
