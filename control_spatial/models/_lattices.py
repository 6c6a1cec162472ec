"""Ready-made plants on a lattice."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arguments import positive, timebase
from .._spaces.lattices.lattice import Lattice
from .._spaces.lattices.stencils import laplacian
from .._systems.invariant import SpatiallyInvariantSystem
from .._types import SitesLike, Timebase
from ._parts import fully_measured


def consensus(
    sites: SitesLike = np.inf, *, dt: Timebase = 0, **kwargs: Any
) -> SpatiallyInvariantSystem:
    """Return an integrator at each site, ``dx/dt = u``.

    Parameters
    ----------
    sites : int or tuple, optional
        The ring or torus; by default the infinite line.
    dt : float or True, optional
        A sampling period gives ``x+ = x + dt u``. True counts as 1.
    **kwargs
        The naming keywords of `.SpatiallyInvariantSystem`.

    Returns
    -------
    SpatiallyInvariantSystem

    See Also
    --------
    diffusion

    Examples
    --------
    >>> cs.models.consensus(3).output_labels
    ['x0[0]', 'x1[0]', 'x2[0]']
    """
    step = _step(dt)
    return fully_measured(
        SpatiallyInvariantSystem, float(step > 0), step or 1, sites=sites, dt=dt, **kwargs
    )


def platoon(
    sites: SitesLike = np.inf, *, dt: Timebase = 0, **kwargs: Any
) -> SpatiallyInvariantSystem:
    """Return a double integrator at each site, with the state (position, velocity).

    Parameters
    ----------
    sites, dt, **kwargs
        As for `consensus`. In discrete time the force is held over each period.

    Returns
    -------
    SpatiallyInvariantSystem

    See Also
    --------
    finite_platoon, headway_platoon

    Examples
    --------
    >>> cs.models.platoon(71).nstates
    142
    """
    h = _step(dt)
    A, B = ([[1, h], [0, 1]], [h**2 / 2, h]) if h else ([[0, 1], [0, 0]], [0, 1])
    return fully_measured(SpatiallyInvariantSystem, A, B, sites=sites, dt=dt, **kwargs)


def diffusion(
    sites: SitesLike = np.inf, rate: float = 1, *, dt: Timebase = 0, **kwargs: Any
) -> SpatiallyInvariantSystem:
    """Return the heat equation ``dx/dt = -rate * laplacian x + u``.

    Parameters
    ----------
    sites, dt, **kwargs
        As for `consensus`. Discrete time takes Euler's step, which couples neighbours only.
    rate : float, optional
        The positive diffusion coefficient.

    Returns
    -------
    SpatiallyInvariantSystem

    See Also
    --------
    heat_plate

    Examples
    --------
    >>> cs.models.diffusion().operators.A
    Kernel({-1: [[1.0]], 0: [[-2.0]], 1: [[1.0]]})
    """
    A = -positive(rate, "rate") * laplacian(Lattice.parse(sites).ndim)
    step = _step(dt)
    A, B = (1 + step * A, step) if step else (A, 1)
    return fully_measured(SpatiallyInvariantSystem, A, B, sites=sites, dt=dt, **kwargs)


def _step(dt: Timebase) -> float:
    return float(timebase(dt) or 0)
