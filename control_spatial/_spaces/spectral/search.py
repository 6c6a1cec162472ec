"""Maxima over spatial frequency.

A `measure` is as in `fourier`, but may return several *branches* for each wavenumber, largest
first, such as the growth rates of all poles. A branch that lies under another on the grid can rise
above it between grid points, so the peaks of every branch are refined.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays.stacks import Array
from ..lattices.kernel import Kernel
from ..lattices.lattice import Lattice
from ..space import Operator, Space
from .fourier import (
    Measure,
    dense_stacks,
    half_wavenumbers,
    is_large_ring,
    measure_at,
    nearest_wavenumbers,
    sampling_ring,
    wavenumbers,
)

# Peaks that are refined, and the halvings of the grid that each gets.
_PEAKS, _HALVINGS = 12, 26
# Peaks that vary by less than this share over the finer grid are found.
_FLAT = 1e-9
# A bounded peak does not rise by this factor over the last four halvings.
_STILL_GROWING = 1.5
# Neighbours on the grid that differ by less than this share differ by round-off.
_LEVEL = 1e-13


class Search(NamedTuple):
    """The wavenumbers that were visited, the top branch at each, and the maximum."""

    points: Array
    values: Array
    best: float
    # Where the refinement ended.
    peaks: Array | None = None


def site_maximum(
    space: Space,
    operators: Sequence[Operator],
    measure: Measure,
    enough: float = np.inf,
    hints: Array | None = None,
) -> float:
    """Return the maximum over all wavenumbers, or any value of at least `enough`."""
    if not isinstance(space, Lattice):
        return float(measure(*dense_stacks(operators)).max())
    return search(space, operators, measure, enough, hints).best


def search(
    lattice: Lattice,
    kernels: Sequence[Kernel],
    measure: Measure,
    enough: float = np.inf,
    hints: Array | None = None,
) -> Search:
    """Visit every wavenumber of a ring. On an infinite axis refine a grid, and the `hints`."""
    band = max(kernel.band for kernel in kernels)
    return _search(lattice, band, partial(measure_at, kernels, measure), enough, hints)


def search_waves(
    lattice: Lattice,
    kernels: Sequence[Kernel],
    evaluate: Callable[[Array], Array],
    enough: float = np.inf,
    hints: Array | None = None,
) -> Search:
    """Search a function of the wavenumbers, which treats a large ring as an infinite lattice."""
    band = max(kernel.band for kernel in kernels)
    if not is_large_ring(lattice, kernels):
        return _search(lattice, band, evaluate, enough, hints)
    grid = sampling_ring(lattice.unrolled, band).shape[0]
    endless = Lattice(tuple(size if size <= grid else np.inf for size in lattice.shape))
    found = _search(
        endless, band, lambda waves: evaluate(nearest_wavenumbers(lattice, waves)), enough, hints
    )
    return Search(
        nearest_wavenumbers(lattice, found.points), found.values, float(found.values.max())
    )


def _search(
    lattice: Lattice,
    band: int,
    evaluate: Callable[[Array], Array],
    enough: float,
    hints: Array | None,
) -> Search:
    visited, tops = [], []

    def branches(points: Array) -> Array:
        values = evaluate(points).reshape(len(points), -1)
        visited.append(points)
        tops.append(values[:, 0])
        return values

    def found() -> Search:
        values = np.concatenate(tops)
        return Search(np.concatenate(visited), values, float(values.max()))

    ring = sampling_ring(lattice, band) if band else Lattice((1,) * lattice.ndim)
    if lattice.finite or not band:
        branches(half_wavenumbers(ring)[0])
        return found()

    endless = np.array(lattice.shape) == np.inf
    points = wavenumbers(ring)
    values = branches(points)
    if found().best >= enough:
        return found()
    at, ranks = _peaks(values, ring, endless, points[:, endless][:, 0] >= 0)
    centres = points[at]
    if hints is not None and len(hints):
        chosen = np.argsort(-branches(hints)[:, 0])[:_PEAKS]
        centres = np.vstack([centres, hints[chosen]])
        ranks = np.append(ranks, 0 * chosen)

    steps = np.array(list(product(*([0, -1, 1] if free else [0] for free in endless))))
    first = centres[:0]
    history: list[float] = []
    # The sum of the top branches stays smooth where they cross. A second pass follows the top one.
    for depth in [ranks, 0 * ranks] if ranks.any() else [ranks]:
        everyone = np.arange(len(centres))
        history = []
        first = centres
        for halving in range(_HALVINGS if len(centres) else 0):
            history.append(found().best)
            if history[-1] >= enough:
                return found()
            trials = centres[:, None] + steps * np.pi / ring.shape / 2**halving
            sums = branches(trials.reshape(-1, lattice.ndim)).cumsum(axis=1)
            heights = sums.reshape(*trials.shape[:2], -1)[everyone, :, depth]
            centres = trials[everyone, heights.argmax(axis=1)]
            if (np.ptp(heights, axis=1) <= _FLAT * np.abs(heights).max(axis=1)).all():
                history = []
                break

    # A peak that still grows on so fine a grid is a singularity.
    singular = history and found().best > _STILL_GROWING * history[-4] > 0
    best = np.inf if singular else found().best
    return found()._replace(best=best, peaks=np.vstack([first, centres]))


def _peaks(values: Array, ring: Lattice, endless: Array, half: Array) -> tuple[Array, Array]:
    """Return the grid points and the ranks of the local maxima that could rise highest."""
    grid = values.reshape(*ring.shape, -1)
    peaks = half[:, None]
    drop = np.zeros_like(values)
    for axis, step in product(np.flatnonzero(endless), (1, -1)):
        beside = np.roll(grid, step, axis).reshape(values.shape)
        peaks = peaks & (values >= beside)
        drop = np.maximum(drop, values - beside)
    at, ranks = np.nonzero(peaks & (drop > _LEVEL * np.abs(values)))
    order = np.argsort(-(values + drop)[at, ranks], kind="stable")[:_PEAKS]
    return at[order], ranks[order]
