"""Systems that look the same from every site of a lattice."""

from __future__ import annotations

from typing import Any, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .._arguments import state_space
from .._limits import LIST_SIZE, require_dense
from .._numerics.arrays.stacks import Array, inverse, slices
from .._spaces.lattices.kernel import KernelLike, symbols_at, wavenumber_rows, wrap_kernel
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, read_operators
from .._spaces.signals import Signals
from .._spaces.spectral.fourier import wavenumbers
from .._spaces.spectral.stability import poles_at
from .._types import SitesLike
from .lazy import default_timebase, read_timebase
from .model import Model, lattice_model
from .structured import StructuredSystem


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

    See Also
    --------
    Kernel, BandedTF, NetworkSystem

    Examples
    --------
    >>> heat = cs.SpatiallyInvariantSystem(-cs.laplacian(), 1, 1, 0, sites=4)
    >>> heat.A[0]
    array([-2.,  1.,  0.,  1.])
    >>> heat.input_labels
    ['u0[0]', 'u1[0]', 'u2[0]', 'u3[0]']
    """

    def __init__(
        self,
        A: KernelLike | ct.LTI | Model,
        B: KernelLike | None = None,
        C: KernelLike | None = None,
        D: KernelLike | None = None,
        *,
        sites: SitesLike = np.inf,
        **kwargs: Any,
    ) -> None:
        if isinstance(A, Model):
            super().__init__(A, **kwargs)
            return
        lattice = Lattice.parse(sites)
        if isinstance(A, ct.LTI) and B is None:
            site = state_space(A, "sys")
            operators = Quadruple(*(lattice.local(M) for M in ct.ssdata(site)))
            dt = read_timebase(kwargs, site.dt)
        else:
            operators = read_operators(A, B, C, D, lattice)
            dt = default_timebase(kwargs, operators)
        super().__init__(lattice_model(lattice, operators, dt), **kwargs)

    @property
    def _lattice(self) -> Lattice:
        return cast(Lattice, self._parts.space)

    @property
    def sites(self) -> float | tuple[float, ...]:
        """The size of the ring, or the sizes of the torus."""
        return self._lattice.sites

    @property
    def operators(self) -> Quadruple:
        """The kernels A, B, C and D, as a named tuple."""
        return self._model.operators

    def with_sites(self, sites: SitesLike) -> SpatiallyInvariantSystem:
        """Return the system with the same kernels on another lattice."""
        lattice = Lattice.parse(sites)
        for name, kernel in self._model.operators._asdict().items():
            wrap_kernel(kernel, lattice, name)
        states, inputs, outputs = (
            old if lattice == self._lattice else Signals(lattice, old.layout, old.prefix)
            for old in self._model.signals
        )
        return type(self)(Model(self._model.operators, states, inputs, outputs, self.dt))

    def symbol(self, s: complex, wavenumber: ArrayLike) -> Array:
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
        rows, shape = wavenumber_rows(wavenumber, self._lattice.ndim)
        values = self._transfer(complex(point.item()), rows)
        values = np.where(np.isnan(values), complex(np.inf, np.nan), values)
        return values.reshape(*shape, *values.shape[1:])

    def poles(self) -> Array:
        """Return the poles of a finite system, found one wavenumber at a time."""
        self._lattice.require_finite("a list of all poles (see spatial_poles)")
        if self.nstates > LIST_SIZE:
            raise ValueError(
                f"sys has {self.nstates:,} poles, too many to list; see spatial_poles, or take "
                "fewer sites with .with_sites(N)"
            )
        return poles_at(self._model.operators.A, wavenumbers(self._lattice)).ravel()

    def horner(self, x: ArrayLike, warn_infinite: bool = True) -> Array:
        """Evaluate the flat transfer matrix, one wavenumber at a time."""
        lattice = self._lattice
        outputs, inputs = self._model.operators.D.shape
        lattice.require_finite("the flat transfer matrix (see .symbol)")
        remedy = "use .symbol(s, k), or take fewer sites with .with_sites(N)"
        require_dense(lattice.count * max(outputs, inputs), "evaluation", remedy)
        points = np.atleast_1d(x).astype(complex)
        if points.ndim > 1:
            raise ValueError("x has several dimensions; pass a number or a 1-D array")
        positions = lattice.positions()
        waves = wavenumbers(lattice)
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
        n = self._model.states.size
        values = np.empty((len(waves), *self._model.operators.D.shape), dtype=complex)
        for run in slices(len(waves), n * n):
            A, B, C, D = (symbols_at(kernel, waves[run]) for kernel in self._model.operators)
            values[run] = C @ inverse(point * np.eye(n) - A) @ B + D
        return values

    def _combination(self, other: StructuredSystem | None, model: Model) -> StructuredSystem:
        return SpatiallyInvariantSystem(model)
