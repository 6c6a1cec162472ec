"""Where a system on an infinite lattice peaks, if its poles are the same at every wavenumber.

Its gain is then a smooth surface over wavenumber and frequency, which one grid resolves. Every
summit of that grid that could be the highest is climbed.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from ..._numerics.arrays.stacks import EPS, TINY, Array, largest_gain, slices
from ..._numerics.transfer.frequencies import (
    analogue_poles,
    covering_frequencies,
    mirrored,
    points_at,
)
from ..lattices.kernel import symbols_at
from ..lattices.lattice import Lattice
from ..operators import Quadruple

# The phase between two points of the grid, in radians.
_PHASE_STEP = 0.3
_SUMMITS, _STEPS, _RESULTS = 48, 30, 2
# A summit is found once the gain around it varies by less than this share.
_FLAT = 1e-10


def peak_wavenumbers(lattice: Lattice, operators: Quadruple, discrete: bool) -> Array:
    """Return a few wavenumbers of the lattice, of which one has the largest gain."""
    surface = _Surface(lattice, operators, discrete)
    return surface.waves(_climb(surface, surface.summits())[:_RESULTS])


class _Surface:
    """A place has a coordinate for each axis and one for the frequency, in steps of the grid."""

    def __init__(self, lattice: Lattice, operators: Quadruple, discrete: bool) -> None:
        A, B, C, D = self._operators = operators
        self._A = A[0]
        self._discrete = discrete
        band = max(B.band + C.band, D.band)
        self.moving = np.append(np.isinf(lattice.shape), True)
        points = 2 * np.pi * band / _PHASE_STEP
        self._counts = np.where(self.moving[:-1], points, lattice.shape).astype(int)
        found = covering_frequencies(analogue_poles(self._A, discrete), _PHASE_STEP)
        self._unit = found[1]
        self._ticks = np.arcsinh(mirrored(found) / found[1])

    def waves(self, places: Array) -> Array:
        return 2 * np.pi * places[:, :-1] / self._counts

    def gains(self, places: Array) -> Array:
        ticks, at = np.unique(places[:, -1], return_inverse=True)
        B, C, D = (symbols_at(M, self.waves(places)) for M in self._operators[1:])
        return largest_gain(C @ (self._resolvents(ticks)[at] @ B) + D)

    def summits(self) -> Array:
        """Return the local maxima of the grid that could rise highest."""
        ticks = np.arange(len(self._ticks))
        shape = (*self._counts, len(self._ticks))
        sites = np.indices((*self._counts, 1)).reshape(len(shape), -1).T
        resolvents = self._resolvents(ticks)
        gains = np.empty((len(sites), len(ticks)))
        for run in slices(len(sites), len(ticks) * self._operators.C.shape[0] * len(self._A)):
            B, C, D = (symbols_at(M, self.waves(sites[run]))[:, None] for M in self._operators[1:])
            gains[run] = largest_gain(C @ (resolvents @ B) + D)
        gains = gains.reshape(shape)
        around = 1 + 2 * self.moving
        top = gains >= ndimage.maximum_filter(gains, around, mode="wrap")
        hopes = (2 * gains - ndimage.minimum_filter(gains, around, mode="wrap"))[top]
        # A summit and its mirror image are equally high.
        hopes[np.argwhere(top)[:, -1] < len(ticks) // 2] = 0
        order = np.argsort(-hopes, kind="stable")[:_SUMMITS]
        return np.argwhere(top)[order[hopes[order] >= min(hopes.max(), gains.max())]].astype(float)

    def _resolvents(self, ticks: Array) -> Array:
        stretched = np.interp(ticks, np.arange(len(self._ticks)), self._ticks)
        points = points_at(self._unit * np.sinh(stretched), self._discrete)
        return np.linalg.inv(points[:, None, None] * np.eye(len(self._A)) - self._A)


def _climb(surface: _Surface, places: Array) -> Array:
    """Move places uphill, and return those that may be the highest, in falling order.

    Each step tries a stencil, and the top of the quadratic through it, which follows a ridge.
    """
    moving = surface.moving
    size = int(moving.sum())
    axes = np.eye(len(moving))[moving]
    stencil = np.array(list(product((0, -1, 1), repeat=size)))
    squares = (stencil[:, :, None] * stencil[:, None]).reshape(len(stencil), -1) / 2
    fit = np.linalg.pinv(np.column_stack([stencil, squares, np.ones(len(stencil))]))[:-1].T
    step = 0.5
    for _ in range(_STEPS):
        near = places[:, None] + step * stencil @ axes
        heights = surface.gains(near.reshape(-1, len(moving))).reshape(len(places), -1)
        slope, bend = np.split(heights @ fit, [size], axis=1)
        values, vectors = np.linalg.eigh(bend.reshape(-1, size, size))
        floor = EPS * heights.max() + TINY
        along = (slope[:, None] @ vectors)[:, 0] / np.maximum(np.abs(values), floor)
        # A saddle has no slope, so a direction that bends upward is followed regardless.
        along = np.where(values > 0, np.copysign(np.inf, along), along)
        leap = (vectors @ np.clip(step * along, -2, 2)[..., None])[..., 0] @ axes
        far = places[:, None] + np.array([[1], [0.3], [0.05]]) * leap[:, None]
        reached = surface.gains(far.reshape(-1, len(moving))).reshape(len(places), -1)
        trials = np.hstack([near, far])
        gains = np.hstack([heights, reached])
        best = gains.max(axis=1)
        doubt = np.ptp(heights, axis=1) + best - heights[:, 0]
        kept = np.argsort(-best, kind="stable")
        kept = kept[(best + 2 * doubt)[kept] >= best.max()]
        places = trials[kept, gains[kept].argmax(axis=1)]
        step = step / 4
        if doubt[kept].max() <= _FLAT * best.max():
            break
    return places
