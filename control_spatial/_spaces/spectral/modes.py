"""The small dense systems into which a structured one falls apart.

A lattice has a *mode* for each wavenumber. A network is one mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._numerics.arrays.stacks import Array
from ..lattices.kernel import Kernel, taps_of
from ..lattices.lattice import Lattice
from ..space import Operator, Space
from .fourier import half_wavenumbers, symbols_of

# The first grid's points along an axis, by the number of axes.
_FIRST_GRID = {1: 64, 2: 16}
# The grid is this much finer at wavenumber 0, where drift leaves its slow poles.
_CROWDING = 0.9


@dataclass(frozen=True, eq=False)
class Modes:
    """Rows of wavenumbers, and the share of the whole that each stands for."""

    waves: Array
    shares: Array
    # Keep only how a site acts on itself, which is all that comes back on a one-way line.
    own_site: bool = False

    @classmethod
    def at(cls, waves: Array) -> "Modes":
        return cls(waves, np.full(len(waves), 1 / len(waves)))

    @classmethod
    def single(cls, space: Space, own_site: bool = False) -> "Modes":
        """Return the one mode of a network, or wavenumber 0."""
        return cls(np.zeros((1, space.ndim)), np.ones(1), own_site)

    def symbols(self, operator: Operator) -> Array:
        """Return an operator's matrix in each mode."""
        if self.own_site:
            return operator[(0,) * self.waves.shape[1]][None]
        return symbols_of(operator, self.waves)

    def phases(self, offsets: Array) -> Array:
        """Return what a unit entry at each offset amounts to in each mode."""
        if self.own_site or not self.waves.shape[1]:
            return np.where(offsets.any(axis=1), 0.0, 1.0)[None]
        return np.exp(-1j * self.waves @ offsets.T)

    def with_mirrors(self) -> "Modes":
        """Add the opposite wavenumbers, which differ at any frequency but zero."""
        if self.own_site or not self.waves.any():
            return self
        return Modes(np.vstack([self.waves, -self.waves]), np.tile(self.shares, 2) / 2)


def first_side(lattice: Space, kernels: Sequence[Kernel], reach: int = 0) -> float:
    """Return the points along an axis of the first grid, or ``inf`` if only the ring will do."""
    if any(taps_of(kernel).ring for kernel in kernels):
        return np.inf
    reach = max(reach, *(kernel.band for kernel in kernels))
    return max(_FIRST_GRID.get(lattice.ndim, 6), 4 * reach)


def covers(lattice: Lattice, side: float) -> bool:
    """Say whether `mode_grid` takes every wavenumber of the lattice."""
    return max(lattice.shape) <= 2 * side


def mode_grid(lattice: Lattice, side: float, drifting: bool = False) -> Modes:
    """Return a rule for the mean over wavenumbers, with one of each conjugate pair.

    It is the trapezoid rule. Where drift makes wavenumber 0 unlike its neighbours, it is the
    midpoint rule in t, with ``wavenumber = t - 0.9 sin t``.
    """
    long = np.array(lattice.shape) > 2 * side
    ring = Lattice(tuple(np.where(long, 2 * np.ceil(side / 2), lattice.shape).astype(int).tolist()))
    if not (drifting and long.any()):
        return Modes(*half_wavenumbers(ring))
    t = 2 * np.pi * (ring.positions() + 0.5 * long) / ring.shape - np.pi * long
    t = t[t[:, long.argmax()] > 0]
    crowding = _CROWDING * long
    slopes = (1 - crowding * np.cos(t)).prod(axis=1)
    return Modes(t - crowding * np.sin(t), slopes / len(t))


def is_one_way(lattice: Lattice, kernels: Sequence[Kernel]) -> bool:
    """Say whether nothing that leaves a site of the infinite line ever comes back to it."""
    if lattice.shape != (np.inf,):
        return False
    offsets = np.concatenate([taps_of(kernel).offsets_in(1) for kernel in kernels])
    return bool((offsets >= 0).all() or (offsets <= 0).all())
