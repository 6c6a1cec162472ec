"""Systems that look the same from every site of a lattice."""

from typing import Any

import control as ct
import numpy as np

from .._arguments import Timebase, state_space
from .._limits import LIST_SIZE, require_dense
from .._numerics.stacks import Array, inverse, slices
from .fourier import wavenumbers
from .kernel import wavenumber_rows
from .lattice import Lattice
from .lazy import default_timebase, read_timebase
from .operators import Operators, from_dense, read_operators
from .signals import Signals, SystemSignals
from .structured import StructuredSystem

__all__ = ["SpatiallyInvariantSystem"]


class SpatiallyInvariantSystem(StructuredSystem):
    """A state-space system whose four operators are kernels.

    On a finite lattice it is a `control.StateSpace` like any other, with site-major signals.
    Its flat matrices and labels are built only when asked for.

    Parameters
    ----------
    A, B, C, D : Kernel, dict or array_like
        The operators. C defaults to the identity and D to zero. A single python-control
        system in place of all four puts a copy of it at each site.
    sites : int or tuple, optional
        The size of a ring, or the sizes of a torus. ``np.inf``, the default, makes an axis
        infinite.
    dt : float, True or None, optional
        The timebase, as in python-control.
    **kwargs
        ``name``; ``inputs``, ``outputs`` and ``states``, which list flat labels; and
        ``input_prefix``, ``output_prefix`` and ``state_prefix``, to which the site is appended.

    Examples
    --------
    >>> heat = cs.SpatiallyInvariantSystem(-cs.laplacian(), 1, 1, 0, sites=4)
    >>> heat.A[0]
    array([-2.,  1.,  0.,  1.])
    >>> heat.input_labels
    ['u0[0]', 'u1[0]', 'u2[0]', 'u3[0]']
    """

    _space: Lattice

    def __init__(
        self,
        A: Any,
        B: Any = None,
        C: Any = None,
        D: Any = None,
        *,
        sites: Any = np.inf,
        **kwargs: Any,
    ) -> None:
        lattice = Lattice.parse(sites)
        if isinstance(A, ct.LTI) and B is None:
            site = state_space(A, "sys")
            operators = Operators(*(from_dense(lattice, M) for M in ct.ssdata(site)))
            dt = read_timebase(kwargs, site.dt)
        else:
            operators = read_operators(A, B, C, D, lattice)
            dt = default_timebase(kwargs, operators)
        self._setup(operators, lattice_signals(lattice, operators), dt, kwargs)

    @property
    def sites(self) -> Any:
        """The size of the ring, or the sizes of the torus."""
        return self._space.sites

    @property
    def operators(self) -> Operators:
        """The kernels A, B, C and D, as a named tuple."""
        return self._operators

    def with_sites(self, sites: Any) -> Any:
        """Return the system with the same kernels on another lattice."""
        lattice = Lattice.parse(sites)
        for name, kernel in self._operators._asdict().items():
            kernel._on(lattice, name)
        states, inputs, outputs = (
            old if lattice == self._space else Signals(lattice, old.layout, old.prefix)
            for old in self._all_signals
        )
        return self._build(self._operators, (states, inputs, outputs), self.dt)

    def symbol(self, s: complex, wavenumber: Any) -> Array:
        """Return one site's transfer matrix at a frequency in time and one in space.

        Parameters
        ----------
        s : complex
            The Laplace variable, or z in discrete time.
        wavenumber : float, tuple or array_like
            As in `Kernel.symbol`.
        """
        point = np.asarray(s)
        if point.size != 1 or point.dtype.kind not in "iufc" or not np.isfinite(point).all():
            raise ValueError(f"s is {s!r}; pass one finite number")
        rows, shape = wavenumber_rows(wavenumber, self._space.ndim)
        values = self._transfer(complex(point.item()), rows)
        values = np.where(np.isnan(values), complex(np.inf, np.nan), values)
        return values.reshape(*shape, *values.shape[1:])

    def poles(self) -> Array:
        """Return the poles of a finite system, found one wavenumber at a time."""
        self._space.require_finite("a list of all poles (see spatial_poles)")
        if self.nstates > LIST_SIZE:
            raise ValueError(
                f"sys has {self.nstates:,} poles, too many to list; see spatial_poles, or take "
                "fewer sites with .with_sites(N)"
            )
        return self._poles_at(wavenumbers(self._space)).ravel()

    def horner(self, x: Any, warn_infinite: bool = True) -> Array:
        """Evaluate the flat transfer matrix, one wavenumber at a time."""
        lattice, (outputs, inputs) = self._space, self._operators.D.shape
        lattice.require_finite("the flat transfer matrix (see .symbol)")
        remedy = "use .symbol(s, k), or take fewer sites with .with_sites(N)"
        require_dense(lattice.count * max(outputs, inputs), "evaluation", remedy)
        points = np.atleast_1d(x).astype(complex)
        if points.ndim > 1:
            raise ValueError("x has several dimensions; pass a number or a 1-D array")
        positions, waves = lattice.positions(), wavenumbers(lattice)
        offsets = lattice.index(positions[:, None] - positions)
        result = np.empty((self.noutputs, self.ninputs, len(points)), dtype=complex)
        for k, point in enumerate(points):
            values = self._transfer(point, waves)
            if not np.isfinite(values).all():
                result[..., k] = super().horner(point, warn_infinite)[..., 0]
                continue
            grid = values.reshape(*lattice.shape, outputs, inputs)
            blocks = np.fft.ifftn(grid, axes=range(lattice.ndim)).reshape(values.shape)
            flat = blocks[offsets].swapaxes(1, 2).reshape(result.shape[:2])
            result[..., k] = flat if point.imag else flat.real
        return result

    def _transfer(self, point: complex, waves: Array) -> Array:
        n = self._states.size
        values = np.empty((len(waves), *self._operators.D.shape), dtype=complex)
        for run in slices(len(waves), n * n):
            A, B, C, D = (kernel._symbols(waves[run]) for kernel in self._operators)
            values[run] = C @ inverse(point * np.eye(n) - A) @ B + D
        return values

    def _poles_at(self, waves: Array) -> Array:
        n, A = self._states.size, self._operators.A
        poles = np.empty((len(waves), n), dtype=complex)
        if not A.band:
            poles[:] = np.linalg.eigvals(A[0])
            return poles
        for run in slices(len(waves), n * n):
            poles[run] = np.linalg.eigvals(A._symbols(waves[run]))
        return poles

    def _combination(
        self, other: Any, operators: Operators, signals: SystemSignals, dt: Timebase
    ) -> Any:
        return SpatiallyInvariantSystem._build(operators, signals, dt)


def lattice_signals(lattice: Lattice, operators: Operators) -> SystemSignals:
    (n, inputs), outputs = operators.B.shape, operators.C.shape[0]
    return Signals(lattice, n, "x"), Signals(lattice, inputs, "u"), Signals(lattice, outputs, "y")
