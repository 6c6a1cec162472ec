"""Spatially invariant systems whose transfer function has a finite band."""

from collections.abc import Iterator, Mapping
from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from .. import _drawing
from .._arguments import Timebase, integers, is_table, shared_timebase, state_space
from .._numerics.norms import squared_h2
from .._numerics.polynomials import fraction
from .._numerics.reduction import minimal
from .._numerics.stacks import Array, Matrices
from .column import Column, find_column
from .convolution import blocks_at
from .invariant import SpatiallyInvariantSystem, lattice_signals
from .kernel import Kernel, read_offsets, same_shape
from .lattice import Lattice, Site, offset_keys
from .lazy import default_timebase, read_timebase
from .operators import Operators, static
from .signals import Signals, SystemSignals

__all__ = ["BandedTF"]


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

    Examples
    --------
    >>> lag = ct.tf(1, [1, 1])
    >>> G = cs.BandedTF({0: lag, 1: -lag})
    >>> (G * G).band
    2
    >>> round(float((G * G).kernel[1].dcgain()), 6)
    -2.0
    """

    def __init__(self, kernel: Any, *, sites: Any = np.inf, **kwargs: Any) -> None:
        lattice = Lattice.parse(sites)
        if isinstance(kernel, Kernel):
            operators, dt = static(lattice, kernel), None
        else:
            table = kernel if is_table(kernel) else {0: kernel}
            operators, dt = _stack(table)
        for operator in operators:
            operator._on(lattice, "kernel")
        dt = default_timebase(kwargs, operators) if dt is None else read_timebase(kwargs, dt)
        self._setup(operators, lattice_signals(lattice, operators), dt, kwargs)

    @property
    def band(self) -> int:
        """The most hops from an input to an output that it moves."""
        _, _, C, D = self._wrapped
        return max(C.band, D.band)

    @property
    def kernel(self) -> Mapping[Site, ct.TransferFunction]:
        """The transfer function at each offset, which is zero outside the band."""
        return _Entries(self)

    def plot(self, ax: Any = None, **kwargs: Any) -> ct.ControlPlot:
        """Plot the H2 norm of each entry against its offset, counting a direct term's size."""
        offsets = self._column().offsets
        stack = Matrices(*map(np.array, zip(*map(self._entry, offsets), strict=True)))
        dynamic = squared_h2(stack._replace(D=0 * stack.D), self._discrete)
        if np.isinf(dynamic).any():
            raise ValueError("the system is unstable, so its entries have no size; see .kernel")
        sizes = np.sqrt(dynamic + (stack.D**2).sum(axis=(1, 2)))
        return _drawing.offset_plot(offsets, sizes, "$H_2$ norm", ax, kwargs)

    def _column(self) -> Column:
        column = find_column(self._wrapped, self._space)
        assert column is not None
        return column

    def _entry(self, offset: Array) -> Matrices:
        A, B, C, D = self._wrapped
        at = self._space.wrap(offset[None])
        return Matrices(A[0], B[0], blocks_at(C._taps, at)[0], blocks_at(D._taps, at)[0])

    def _combination(
        self, other: Any, operators: Operators, signals: SystemSignals, dt: Timebase
    ) -> Any:
        system = super()._combination(other, operators, signals, dt)
        return as_banded(system) if isinstance(other, BandedTF) else system


def as_banded(system: SpatiallyInvariantSystem) -> Any:
    """Return the same transfer function as a `BandedTF` if its band is finite, else `system`."""
    bound = any(kernel._ring for kernel in system._operators)
    lattice = system._space
    if bound:
        column = find_column(system._wrapped, lattice)
    else:
        column = find_column(system._operators, lattice.unrolled)
    if column is None:
        return system
    operators = column.reduced(system._discrete).operators()
    states = Signals(lattice, operators.A.shape[0], system._states.prefix)
    return BandedTF._build(operators, (states, system._inputs, system._outputs), system.dt)


def _stack(table: Mapping[Any, Any]) -> tuple[Operators, Timebase]:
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
    def __init__(self, system: BandedTF) -> None:
        self._system = system
        self._offsets = offset_keys(system._column().offsets)

    def __getitem__(self, offset: Any) -> ct.TransferFunction:
        system, wanted = self._system, integers(offset, "offset").ravel()
        if len(wanted) != system._space.ndim:
            raise ValueError(f"offset {offset} must have one entry for each axis of the lattice")
        A, B, C, D = system._entry(wanted)
        table = [
            [
                fraction(minimal(Matrices(A, B[:, [j]], C[[i]], D[[i]][:, [j]]), system._discrete))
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
