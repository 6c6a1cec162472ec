"""Averages over spatial frequency, where a lattice falls apart into small systems.

A `measure` takes one stack of real matrices for each operator, and returns one number for each
member of the stack. A complex symbol is passed as its real form, which has twice the size.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from ..._errors import warn
from ..._limits import require_dense
from ..._numerics.arrays.sparsity import Sparse
from ..._numerics.arrays.stacks import Array, realify, slices
from ..._numerics.quadrature import integrate
from ..lattices.kernel import Kernel, symbols_at, taps_of
from ..lattices.lattice import Lattice
from ..space import Operator, Space

Measure = Callable[..., Array]

# The points along an infinite axis at which a search starts, by the number of axes.
_SEARCH_POINTS = {1: 256, 2: 48, 3: 16}
# A ring with more sites is treated as the infinite lattice is, in constant time.
_LARGE_RING = 2**14
# A mean over a smaller ring serves once a finer one changes it by less than this share.
_SETTLED = 1e-11
# An integral that is less accurate than this gets a warning.
_WARNED_ERROR = 1e-8


def wavenumbers(lattice: Lattice) -> Array:
    """Return all the wavenumbers of a finite lattice, in the order of its sites."""
    return 2 * np.pi * lattice.wrap(lattice.positions()) / lattice.shape


def half_wavenumbers(lattice: Lattice) -> tuple[Array, Array]:
    """Return one wavenumber of each conjugate pair, and the share of all that it stands for."""
    waves = wavenumbers(lattice)
    mirror = lattice.index(-lattice.positions()) - np.arange(lattice.count)
    kept = mirror >= 0
    return waves[kept], np.where(mirror[kept] > 0, 2, 1) / lattice.count


def sampling_ring(lattice: Lattice, band: int) -> Lattice:
    """Return a finite lattice whose wavenumbers cover those of `lattice` finely."""
    points = max(_SEARCH_POINTS.get(lattice.ndim, 8), (16 if lattice.ndim == 1 else 4) * band)
    return Lattice(tuple(points if size == np.inf else size for size in lattice.shape))


def is_large_ring(lattice: Lattice, kernels: Sequence[Kernel]) -> bool:
    """Say whether a finite lattice has far more wavenumbers than its kernels need."""
    if not lattice.finite or any(taps_of(kernel).ring for kernel in kernels):
        return False
    band = max(kernel.band for kernel in kernels)
    return lattice.count > max(_LARGE_RING, 4 * sampling_ring(lattice.unrolled, band).count)


def nearest_wavenumbers(lattice: Lattice, waves: Array) -> Array:
    """Round wavenumbers to the lattice's own, along its finite axes."""
    sizes = np.array(lattice.shape, dtype=float)
    steps = 2 * np.pi / np.where(sizes < np.inf, sizes, 1.0)
    return np.where(sizes < np.inf, np.round(waves / steps) * steps, waves)


def site_average(
    space: Space, operators: Sequence[Operator], measure: Measure, jumps: bool = False
) -> float:
    """Return, per site, a quantity that adds up over decoupled systems, such as a trace.

    `jumps` allows the measure a value at wavenumber 0 that is not its limit there.
    """
    if not isinstance(space, Lattice):
        return float(measure(*dense_stacks(operators))[0]) / space.count
    if not any(kernel.band for kernel in operators):
        return _ring_mean(Lattice((1,) * space.ndim), operators, measure)
    if not space.finite:
        return _integral(space, operators, measure)
    large = is_large_ring(space, operators)
    mean = _settled_mean(space, operators, measure, jumps) if large else None
    return _ring_mean(space, operators, measure) if mean is None else mean


def _ring_mean(ring: Lattice, kernels: Sequence[Kernel], measure: Measure) -> float:
    points, shares = half_wavenumbers(ring)
    # The real form holds each complex system twice.
    return float(shares @ measure_at(kernels, measure, points)) / 2


def _settled_mean(
    lattice: Lattice, kernels: Sequence[Kernel], measure: Measure, jumps: bool
) -> float | None:
    """Return a large ring's mean from smaller rings, or None if theirs do not settle.

    The mean over a ring is the trapezoid rule, which converges geometrically for a smooth periodic
    function. A jump at one wavenumber adds a term in 1 / sites, which is extrapolated.
    """
    band = max(kernel.band for kernel in kernels)
    side = sampling_ring(lattice.unrolled, band).shape[0] // 4
    counts, means, estimates = list[int](), list[float](), [np.nan]
    while True:
        ring = Lattice(tuple(min(size, side) for size in lattice.shape))
        if ring.count > min(lattice.count // 4, 16 * _LARGE_RING):
            return None
        counts.append(ring.count)
        means.append(_ring_mean(ring, kernels, measure))
        if not np.isfinite(means[-1]):
            return None
        estimates.append(means[-1])
        if jumps and len(means) > 1:
            jump = (means[-1] - means[-2]) / (1 / counts[-1] - 1 / counts[-2])
            estimates[-1] += jump * (1 / lattice.count - 1 / counts[-1])
        if abs(estimates[-1] - estimates[-2]) <= _SETTLED * abs(estimates[-1]):
            return estimates[-1]
        side *= 2


def _integral(lattice: Lattice, kernels: Sequence[Kernel], measure: Measure) -> float:
    endless = np.array(lattice.shape) == np.inf
    section = Lattice(tuple(1 if size == np.inf else size for size in lattice.shape))
    fixed = wavenumbers(section)

    def integrand(free: Array) -> Array:
        points = np.repeat(fixed[None], len(free), axis=0)
        points[..., endless] = free[:, None]
        values = measure_at(kernels, measure, points.reshape(-1, lattice.ndim))
        return values.reshape(len(free), -1).mean(axis=1)

    # Conjugate wavenumbers give equal values, so half of the first axis is enough.
    pieces = 2 ** int(np.log2(1 + max(kernel.band for kernel in kernels)))
    pieces = min(pieces, 64 if endless.sum() == 1 else 2)
    steps = [range(pieces), *[range(-pieces, pieces)] * (endless.sum() - 1)]
    side = np.full(endless.sum(), np.pi / pieces)
    total, error = integrate(integrand, np.array(list(product(*steps))) * side, side)
    if error > _WARNED_ERROR:
        warn(
            f"the integral over wavenumbers reached a relative error of only {error:.0e}, as its "
            "integrand is nearly singular; a large ring (.with_sites(N)) gives an exact sum"
        )
    return float(total / (2 * np.pi) ** endless.sum())


def measure_at(kernels: Sequence[Kernel], measure: Measure, points: Array) -> Array:
    runs = slices(len(points), 4 * max(max(kernel.shape) for kernel in kernels) ** 2)
    return np.concatenate(
        [measure(*(realify(symbols_at(kernel, points[run])) for kernel in kernels)) for run in runs]
    )


def dense_stacks(matrices: Sequence[Sparse]) -> list[Array]:
    size = max(max(matrix.shape) for matrix in matrices)
    require_dense(size, "this computation on a whole network", "try it on a part of the network")
    return [matrix.toarray()[None] for matrix in matrices]


def wave_grid(space: Space, points: int) -> tuple[Array, Array]:
    """Return `half_wavenumbers` with about so many points along a long axis; a graph has one."""
    if not isinstance(space, Lattice):
        return np.zeros((1, 0)), np.ones(1)
    points = max(4, points // 2 ** (space.ndim - 1))
    grid = Lattice(tuple(size if size <= 2 * points else points for size in space.shape))
    waves, shares = half_wavenumbers(grid)
    # On a long ring, take the nearest of its own wavenumbers.
    steps = 2 * np.pi / np.array([size if size < np.inf else points for size in space.shape])
    return np.round(waves / steps) * steps, shares


def symbols_of(operator: Operator, waves: Array) -> Array:
    """Return a kernel's symbols, or a sparse matrix as a stack of one."""
    return symbols_at(operator, waves) if isinstance(operator, Kernel) else operator.toarray()[None]
