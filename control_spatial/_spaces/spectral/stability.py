"""Whether the A operator of a structured system is stable."""

from functools import partial
from itertools import product

import numpy as np
import scipy.linalg
from scipy import sparse

from ..._numerics.arrays.stacks import Array, largest, slices
from ..._numerics.equations.stability import all_stable
from ..._numerics.sparse_loops.performance import sparse_stable
from ..lattices.kernel import Kernel, symbols_at, taps_of
from ..lattices.lattice import Lattice
from ..operators import main_diagonal, row_sums
from ..space import Operator, Space
from .fourier import is_large_ring, measure_at
from .search import Search, search_waves

# The largest eigenvalue problem that is solved for the crossings of the stability boundary.
_CROSSING_ORDER = 300
# Roots of that problem this near to the unit circle are taken for crossings, to be safe.
_NEAR_CIRCLE = 0.05
# Gershgorin's discs prove stability if they clear the boundary by this share.
_DOMINANCE = 1e-10
# A pole this near to the boundary, beside the size of A, may be inside by round-off alone.
_NEAR_BOUNDARY = 1e-12


def is_stable_operator(A: Operator, space: Space, discrete: bool) -> bool:
    """Say whether every pole lies inside the stability region by more than round-off."""
    sums = row_sums(A) * (1 + _DOMINANCE)
    main = main_diagonal(A)
    if (sums < (1.0 if discrete else -2 * main)).all():
        return True
    if isinstance(space, Lattice):
        return search_poles(A, space, discrete, 0.0).best < 0
    return sparse_stable(sparse.csr_array(A), discrete)


def poles_at(A: Kernel, waves: Array) -> Array:
    poles = np.empty((len(waves), A.shape[0]), dtype=complex)
    if not A.band:
        poles[:] = np.linalg.eigvals(A[0])
        return poles
    for run in slices(len(waves), A.shape[0] ** 2):
        poles[run] = np.linalg.eigvals(symbols_at(A, waves[run]))
    return poles


def growth_rates(stack: Array, discrete: bool) -> Array:
    """Return each matrix's rates, largest first. The first is negative exactly if it is stable."""
    poles = np.linalg.eigvals(stack)
    rates = -np.sort(1 - np.abs(poles) if discrete else -poles.real, axis=1)
    for member in np.flatnonzero(
        (rates[:, 0] < 0) & (rates[:, 0] > -_NEAR_BOUNDARY * largest(stack))
    ):
        if not all_stable(stack[member, None], discrete):
            rates[member, 0] = 0.0
    return rates


def search_poles(A: Kernel, lattice: Lattice, discrete: bool, enough: float = np.inf) -> Search:
    def rates(stack: Array) -> Array:
        # The real form has every rate twice.
        return growth_rates(stack, discrete)[:, ::2]

    line = lattice.unrolled if is_large_ring(lattice, [A]) else lattice
    evaluate = partial(measure_at, [A], rates)
    return search_waves(lattice, [A], evaluate, enough, _crossings(A, line, discrete))


def _crossings(A: Kernel, lattice: Lattice, discrete: bool) -> Array | None:
    """On the infinite line, return a wavenumber in each interval on which no pole can cross.

    A pole on the boundary makes the Lyapunov operator of the symbol singular, and that operator
    is a polynomial in ``exp(-i k)``.
    """
    n = A.shape[0]
    reach = 2 * A.band if discrete else A.band
    if lattice.shape != (np.inf,) or not 0 < 2 * reach * n * n <= _CROSSING_ORDER:
        return None
    offsets, blocks, _ = taps_of(A)
    one = np.eye(n)
    size = n * n
    terms = np.zeros((2 * reach + 1, size, size))
    taps = list(zip(offsets[:, 0], blocks, strict=True))
    if discrete:
        terms[reach] = -np.eye(size)
        for (first, left), (second, right) in product(taps, taps):
            terms[reach + first - second] += np.kron(left, right)
    for offset, tap in [] if discrete else taps:
        terms[reach + offset] += np.kron(tap, one)
        terms[reach - offset] += np.kron(one, tap)
    terms /= np.abs(terms).max()
    companion = np.eye(2 * reach * size, k=size)
    leading = np.eye(2 * reach * size)
    companion[-size:] = -np.hstack(list(terms[:-1]))
    leading[-size:, -size:] = terms[-1]
    with np.errstate(all="ignore"):
        roots = scipy.linalg.eigvals(companion, leading)
        angles = np.unique(np.abs(np.angle(roots[np.abs(np.log(np.abs(roots))) < _NEAR_CIRCLE])))
    return np.append(angles, (angles[1:] + angles[:-1]) / 2)[:, None]
