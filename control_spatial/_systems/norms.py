"""Norms of a model, without the flat system. An unstable mode that shows makes them ``inf``."""

from typing import cast

import numpy as np
from scipy import sparse

from .._limits import require_dense
from .._numerics.arrays import sparsity
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array, Matrices, transpose
from .._numerics.equations.stability import clearly_stable
from .._numerics.sparse_loops.performance import DENSE_STATES, sparse_performance
from .._numerics.transfer.norms import squared_h2
from .._numerics.transfer.peak import peak_gains
from .._spaces.lattices.column import find_column
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, block, magnitude, peak, row_sums
from .._spaces.space import Operator, Space
from .._spaces.spectral.fourier import measure_at, site_average
from .._spaces.spectral.gain_surface import peak_wavenumbers
from .._spaces.spectral.ring_peak import search_ring
from .._spaces.spectral.search import Search, search, site_maximum
from .._spaces.spectral.stability import search_poles
from .model import Model

# The states times the inputs of a large network whose norm is summed exactly.
_SUMMED_ENTRIES = 200_000_000
# Steps after which an impulse response must have halved.
_LONGEST_HALVING = 2**15
_STEPS_AT_ONCE = 32
# The sites of a lattice whose wavenumbers are all visited.
_FEW_SITES = 200

# A sum ends once the bound on its tail is this share of it, which is then added.
_TAIL = 1e-13
# A pole is unstable beyond round-off if it grows at this share of the largest entry of A.
_UNSTABLE = 1e-13


def squared_h2_per_site(system: Model) -> float:
    """In continuous time the direct term must be zero."""
    space = system.space
    operators = system.wrapped
    discrete = system.discrete
    if not isinstance(space, Lattice):
        return _sparse_squared_h2(operators, discrete) / space.count
    if not (operators.A.band or operators.B.band) and (column := find_column(operators, space)):
        return float(squared_h2(Matrices(*(matrix[None] for matrix in column.system)), discrete)[0])
    if _shows_unstable_poles(system, _pole_search(system)):
        return np.inf
    return site_average(space, operators, lambda *M: squared_h2(Matrices(*M), discrete))


def peak_gain(system: Model) -> tuple[float, Array, float]:
    """Return the H-infinity norm, with its wavenumber and its frequency as in `peak_gains`."""
    space = system.space
    poles = _pole_search(system)
    places = []

    def peaks(*stacks: Array) -> Array:
        gains, frequencies = peak_gains(Matrices(*stacks), system.discrete)
        places.append(frequencies)
        return gains

    if not isinstance(space, Lattice):
        return site_maximum(space, system.wrapped, peaks), np.zeros(0), float(places[0][0])
    if _shows_unstable_poles(system, poles):
        return np.inf, np.zeros(space.ndim), 0.0
    if not _has_a_gain_surface(system):
        found = search(space, system.wrapped, peaks, hints=poles.peaks if poles else None)
    elif space.finite:
        found = search_ring(space, system.wrapped, peaks)
    else:
        points = peak_wavenumbers(space, system.wrapped, system.discrete)
        gains = measure_at(system.wrapped, peaks, points)
        found = Search(points, gains, float(gains.max()))
    worst = found.values.argmax()
    return found.best, found.points[worst], float(np.concatenate(places)[worst])


def _has_a_gain_surface(system: Model) -> bool:
    """Say whether there are many wavenumbers, which differ, and all have the same stable poles."""
    space = system.space
    A, B, C, D = system.wrapped
    if (space.finite and space.count <= _FEW_SITES) or A.band or 0 in (*A.shape, *D.shape):
        return False
    return bool(B.band or C.band or D.band) and bool(clearly_stable(A[0][None], system.discrete)[0])


def peak_to_peak(system: Model) -> float:
    """Return the L1 norm in discrete time, from above and to a relative error of 1e-12."""
    A, B, C, D = system.wrapped
    return float((row_sums(D) + row_sums(impulse_sum(system.space, A, B, C))).max(initial=0.0))


def impulse_sum(space: Space, A: Operator, B: Operator, C: Operator) -> Operator:
    """Return the sum of ``|C A^t B|`` over t, for a stable A that joins no two sites.

    Doubling a run of k steps multiplies the bound on its sum by at most ``1 + |A^k|``. Once that
    power halves every vector, all later runs together add no more than the first.
    """
    leap = A
    stride = A
    states = B
    gain = 2 * _row_norm(C)
    run = 1
    while (size := _row_norm(leap)) > 0.5 or run < _STEPS_AT_ONCE:
        if run > _LONGEST_HALVING:
            raise ValueError(
                "sys is sampled so fast that its impulse response is too long to sum; sample "
                "more slowly"
            )
        square = leap @ leap
        if run < _STEPS_AT_ONCE:
            states = block([[states, leap @ states]])
            stride = square
        leap = square
        gain = gain * (1 + size)
        run = 2 * run
    total = space.zeros(C.shape[0], states.shape[1])
    while gain * _row_norm(states) > _TAIL * peak(total):
        total = total + magnitude(space.wrapped(C @ states))
        states = stride @ states
    steps = sparsity.selection(np.tile(np.arange(B.shape[1]), _STEPS_AT_ONCE), B.shape[1])
    return total @ space.local(steps) * (1 + _TAIL)


def _row_norm(operator: Operator) -> float:
    return float(row_sums(operator).max(initial=0.0))


def _sparse_squared_h2(operators: Quadruple, discrete: bool) -> float:
    """Sum over the groups of states that no coupling and no input joins."""
    A, B, C, D = map(sparse.csr_array, operators)
    total = float((D.data**2).sum())
    outputs = sparse.csr_array(C.T)
    n = A.shape[0]
    state, source = B.nonzero()
    leaders = np.zeros(B.shape[1], dtype=int)
    leaders[source] = state
    shared = sparse.csr_array((np.ones(len(state)), (state, leaders[source])), shape=(n, n))
    for members in sparsity.components(abs(A) + shared):
        if members.shape[1] > 2 * DENSE_STATES:
            found = [_large_squared_h2(A[at][:, at], B[at], C[:, at], discrete) for at in members]
            if np.isfinite(found).all():
                total += sum(found)
                continue
        remedy = "try a part of the network, or see check_realization for an estimate"
        require_dense(members.shape[1], "the H2 norm", remedy)
        drive, view = (sparsity.cut_with_rest(M, members, members[:, :0])[1] for M in (B, outputs))
        direct = np.zeros((len(members), view.shape[2], drive.shape[2]))
        stack = Matrices(sparsity.cut(A, members, members), drive, transpose(view), direct)
        total += float(squared_h2(stack, discrete).sum())
    return total


def _large_squared_h2(A: Sparse, B: Sparse, C: Sparse, discrete: bool) -> float:
    """Return the exact value, or ``inf`` if a mode is unstable or the sum is too long."""
    if A.shape[0] * len(np.unique(B.indices)) > _SUMMED_ENTRIES:
        return np.inf
    return sparse_performance(A, B, C, sparse.eye_array(C.shape[0]), discrete, exact=True).cost


def _pole_search(system: Model) -> Search | None:
    space = system.space
    A = system.wrapped.A
    endless = not space.finite and A.band
    return search_poles(A, cast(Lattice, space), system.discrete) if endless else None


def _shows_unstable_poles(system: Model, found: Search | None) -> bool:
    """Look on an infinite lattice for unstable wavenumbers, between which a quadrature may step."""
    if found is None:
        return False
    beyond = found.points[found.values > _UNSTABLE * peak(system.wrapped.A)]
    if len(beyond) == 0:
        return False

    def norms(A: Array, B: Array, C: Array, D: Array) -> Array:
        return squared_h2(Matrices(A, B, C, 0 * D), system.discrete)

    return bool(
        np.isinf(measure_at(system.wrapped, norms, beyond[:: 1 + len(beyond) // 400])).any()
    )
