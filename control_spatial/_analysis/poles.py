"""Poles against wavenumber."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import _drawing
from .._limits import require_listed
from .._numerics.arrays.stacks import Array, rest_point
from .._spaces.lattices.kernel import wavenumber_rows
from .._spaces.lattices.lattice import Lattice
from .._spaces.spectral import fourier
from .._spaces.spectral.stability import poles_at
from .._systems.invariant import SpatiallyInvariantSystem
from .._systems.lazy import model_of
from .._types import Timebase

_BOUNDARY: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


@dataclass(frozen=True, eq=False, repr=False)
class SpatialPoles:
    """The poles at each wavenumber, as `spatial_poles` returns them.

    Attributes
    ----------
    wavenumbers : numpy.ndarray
        In radians per site, with a column for each axis if there are several.
    poles : numpy.ndarray
        One row for each wavenumber.
    dt : float, True or None
        The timebase.

    See Also
    --------
    spatial_poles, is_stable

    Examples
    --------
    >>> plot = cs.spatial_poles(cs.models.diffusion(20)).plot()
    """

    wavenumbers: Array
    poles: Array
    dt: Timebase

    def plot(self, ax: Axes | None = None, *, plane: bool = False, **kwargs: Any) -> ct.ControlPlot:
        """Plot the poles' real parts, or moduli in discrete time, and the stability boundary.

        With `plane`, plot the poles in the complex plane, coloured by their wavenumber.
        """
        ax = _drawing.axes(ax)
        on_line = self.wavenumbers.ndim == 1
        waves = self.wavenumbers if on_line else np.linalg.norm(self.wavenumbers, axis=1)
        across = "Wavenumber" if on_line else "Length of the wavenumber"
        if plane:
            return self._plot_plane(ax, waves, f"{across} [rad/site]", kwargs)
        values = np.abs(self.poles) if self.dt else self.poles.real
        style = {"marker": ".", "markersize": 3, "linestyle": "none", **kwargs}
        lines = ax.plot(np.repeat(waves, values.shape[1]), values.ravel(), **style)
        ax.axhline(rest_point(bool(self.dt)), **_BOUNDARY)
        up = "Modulus of the poles" if self.dt else "Real part of the poles"
        return _drawing.finish(ax, lines, f"{across} [rad/site]", up)

    def _plot_plane(
        self, ax: Axes, waves: Array, name: str, given: dict[str, Any]
    ) -> ct.ControlPlot:
        style: dict[str, Any] = {"s": 9}
        if not {"c", "color"} & set(given):
            style.update(
                c=np.repeat(waves, self.poles.shape[1]),
                cmap="coolwarm" if waves.min() < 0 else None,
            )
        points = ax.scatter(self.poles.real.ravel(), self.poles.imag.ravel(), **{**style, **given})
        if "c" in style:
            ax.figure.colorbar(points, ax=ax, label=name)
        if self.dt:
            circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
            ax.plot(circle.real, circle.imag, **_BOUNDARY)
            ax.set_aspect("equal")
        else:
            ax.axvline(0, **_BOUNDARY)
        return _drawing.finish(ax, [points], "Real part", "Imaginary part")

    def __repr__(self) -> str:
        count, each = self.poles.shape
        return f"<SpatialPoles: {each} poles at each of {count:,} wavenumbers>"


def spatial_poles(
    sys: SpatiallyInvariantSystem, wavenumbers: ArrayLike | None = None
) -> SpatialPoles:
    """Compute the poles of a lattice system at each wavenumber.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem
    wavenumbers : array_like, optional
        By default all those of a finite lattice, and a fine grid on an infinite one.

    Returns
    -------
    SpatialPoles

    See Also
    --------
    is_stable

    Examples
    --------
    >>> cs.spatial_poles(cs.models.diffusion(), [0, np.pi]).poles.real
    array([[ 0.],
           [-4.]])
    """
    if not isinstance(sys, SpatiallyInvariantSystem):
        raise TypeError("sys is not spatially invariant, so it has no wavenumbers; use ct.poles")
    lattice = cast(Lattice, model_of(sys).space)
    A = sys.operators.A
    if wavenumbers is None:
        waves = fourier.wavenumbers(fourier.sampling_ring(lattice, A.band))
        waves = waves[np.lexsort(waves.T[::-1])]
    else:
        waves = wavenumber_rows(wavenumbers, lattice.ndim)[0]
    require_listed(len(waves) * A.shape[0], "spatial_poles", "pass fewer wavenumbers")
    return SpatialPoles(waves[:, 0] if lattice.ndim == 1 else waves, poles_at(A, waves), sys.dt)
