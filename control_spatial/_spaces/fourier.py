"""Averages and maxima over spatial frequency, where a lattice falls apart into small systems.

A `measure` takes one stack of real matrices for each operator, and returns one number for each
member of the stack. A complex symbol is passed as its real form, which has twice the size.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from .._limits import require_dense
from .._numerics.quadrature import integrate
from .._numerics.sparsity import Sparse
from .._numerics.stacks import Array, realify, slices
from .kernel import Kernel, symbols_at
from .lattice import Lattice
from .space import Operator, Space

Measure = Callable[..., Array]

_SEARCH_POINTS = {1: 256, 2: 48, 3: 16}


def wavenumbers(lattice: Lattice) -> Array:
    """Return all the wavenumbers of a finite lattice, in the order of its sites."""
    return 2 * np.pi * lattice.wrap(lattice.positions()) / lattice.shape


def half_wavenumbers(lattice: Lattice) -> tuple[Array, Array]:
    """Return one wavenumber of each conjugate pair, and the share of all that it stands for."""
    mirror = lattice.index(-lattice.positions()) - np.arange(lattice.count)
    kept = mirror >= 0
    return wavenumbers(lattice)[kept], np.where(mirror[kept] > 0, 2, 1) / lattice.count


def sampling_ring(lattice: Lattice, band: int) -> Lattice:
    """Return a finite lattice whose wavenumbers cover those of `lattice` finely."""
    points = max(_SEARCH_POINTS.get(lattice.ndim, 8), (16 if lattice.ndim == 1 else 4) * band)
    return Lattice(tuple(points if size == np.inf else size for size in lattice.shape))


def site_average(space: Space, operators: Sequence[Operator], measure: Measure) -> float:
    """Return, per site, a quantity that adds up over decoupled systems, such as a trace."""
    if not isinstance(space, Lattice):
        return float(measure(*_dense(operators))[0]) / space.count
    if not any(kernel.band for kernel in operators):
        space = Lattice((1,) * space.ndim)
    if space.finite:
        points, shares = half_wavenumbers(space)
        return float(shares @ _evaluate(operators, measure, points)) / 2
    endless = np.array(space.shape) == np.inf
    section = Lattice(tuple(1 if size == np.inf else size for size in space.shape))
    fixed = wavenumbers(section)

    def integrand(free: Array) -> Array:
        points = np.repeat(fixed[None], len(free), axis=0)
        points[..., endless] = free[:, None]
        values = _evaluate(operators, measure, points.reshape(-1, space.ndim))
        return values.reshape(len(free), -1).mean(axis=1)

    # Conjugate wavenumbers give equal values, so half of the first axis is enough.
    pieces = 2 ** int(np.log2(1 + max(kernel.band for kernel in operators)))
    pieces = min(pieces, 64 if endless.sum() == 1 else 2)
    steps = [range(pieces), *[range(-pieces, pieces)] * (endless.sum() - 1)]
    side = np.full(endless.sum(), np.pi / pieces)
    total, error = integrate(integrand, np.array(list(product(*steps))) * side, side)
    if error > 1e-8:
        warnings.warn(
            f"the integral over wavenumbers reached a relative error of only {error:.0e}, as its "
            "integrand is nearly singular; a large ring (.with_sites(N)) gives an exact sum",
            UserWarning,
            stacklevel=3,
        )
    return float(total / (2 * np.pi) ** endless.sum())


def site_maximum(
    space: Space, operators: Sequence[Operator], measure: Measure, enough: float = np.inf
) -> float:
    """Return the maximum over all wavenumbers, or any value of at least `enough`.

    An infinite axis is searched on a grid, which is then refined around its highest peaks.
    """
    if not isinstance(space, Lattice):
        return float(measure(*_dense(operators))[0])
    band = max(kernel.band for kernel in operators)
    ring = sampling_ring(space, band) if band else Lattice((1,) * space.ndim)
    if space.finite or not band:
        return float(_evaluate(operators, measure, half_wavenumbers(ring)[0]).max())
    points = wavenumbers(ring)
    values = _evaluate(operators, measure, points)
    grid, endless = values.reshape(ring.shape), np.array(space.shape) == np.inf
    peaks = points[:, endless][:, 0] >= 0
    for axis, step in product(np.flatnonzero(endless), (1, -1)):
        peaks &= values >= np.roll(grid, step, axis).ravel()
    best = float(values.max())
    centres = points[peaks][np.argsort(-values[peaks])[:6]]
    moves = np.array(list(product(*([-1, 0, 1] if free else [0] for free in endless))))
    moves = moves * np.pi / ring.shape
    history = []
    for _ in range(26 if len(centres) else 0):
        if best >= enough:
            return best
        history.append(best)
        trials = centres[:, None] + moves
        values = _evaluate(operators, measure, trials.reshape(-1, space.ndim))
        chosen = values.reshape(len(centres), -1).argmax(axis=1)
        centres, moves = trials[np.arange(len(centres)), chosen], moves / 2
        best = max(best, float(values.max()))
    # A peak that still grows on so fine a grid is a singularity.
    return np.inf if history and best > 1.5 * history[-4] > 0 else best


def _evaluate(kernels: Sequence[Kernel], measure: Measure, points: Array) -> Array:
    values = np.empty(len(points))
    for run in slices(len(points), 4 * max(max(kernel.shape) for kernel in kernels) ** 2):
        values[run] = measure(*(realify(symbols_at(kernel, points[run])) for kernel in kernels))
    return values


def _dense(matrices: Sequence[Sparse]) -> list[Array]:
    size = max(max(matrix.shape) for matrix in matrices)
    require_dense(size, "this computation on a whole network", "try it on a part of the network")
    return [matrix.toarray()[None] for matrix in matrices]
