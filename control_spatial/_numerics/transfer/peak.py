"""The H-infinity norm, by level sets.

The method is that of Bruinsma and Steinbuch, *A fast algorithm to compute the H-infinity-norm of a
transfer function matrix* (1990).

Every value is a gain that was evaluated on the system as given. The Hamiltonian's eigenvalues only
say where to look, so none needs to be judged as lying on the axis. SLICOT's AB13DD does judge
that, and misses peaks beside a large direct term or in odd units.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import scipy.linalg
from scipy import sparse

from ..arrays.stacks import (
    TINY,
    Array,
    Matrices,
    add_diagonal,
    adjoint,
    from_rest,
    largest,
    largest_gain,
    slices,
    transpose,
)
from ..equations.schur import complex_schur
from ..equations.stability import clearly_stable
from ..geometry.units import balancing_units, natural_units
from .norms import stable_realization

# How far above the best gain the next level lies, which is the relative accuracy.
_LEVEL = 2e-9
# Larger systems are brought to triangular form before they are evaluated.
_SMALL = 24
_FIRST_FREQUENCIES = 24
# Two choices of units that differ by fewer powers of two than this give the same eigenvalues.
_SAME_UNITS = 8
# Above this many inputs and outputs, trials are ranked by Lanczos's method.
_MANY_CHANNELS, _LANCZOS_STEPS = 200, 20
# Convergence is quadratic, so this many levels are never needed.
_MOST_LEVELS = 100
# This many times the fastest pole stands for an infinite frequency.
_FAR_BEYOND = 1e9
# An eigenvalue this near to the axis, relative to its size, is always tried.
_NEAR_AXIS = 1e-6


def peak_gains(stack: Matrices, discrete: bool) -> tuple[Array, Array]:
    """Return the norm of each system of a stack, and a frequency where it is reached.

    In discrete time the frequency is ``tan(angle / 2)``.
    """
    gains, places = np.full((2, len(stack.A)), np.inf)
    plain = clearly_stable(stack.A, discrete)
    for run in slices(int(plain.sum()), 64 * sum(stack.B.shape[1:], stack.C.shape[1]) ** 2):
        chosen = np.flatnonzero(plain)[run]
        gains[chosen], places[chosen] = _peaks(Matrices(*(M[chosen] for M in stack)), discrete)
    for member in np.flatnonzero(~plain):
        if system := stable_realization(Matrices(*(M[member] for M in stack)), discrete):
            (gains[member],), (places[member],) = _peaks(
                Matrices(*(M[None] for M in system)), discrete
            )
    return gains, places


def _peaks(stack: Matrices, discrete: bool) -> tuple[Array, Array]:
    """Search in balanced units, and confirm the peak in natural ones.

    Eigenvalues mislead in poor units. Balancing fails on one-way couplings in odd units, and
    natural units on a long chain of lags, so each guards the other.
    """
    count, n = stack.A.shape[:2]
    if n == 0 or 0 in stack.D.shape:
        return largest_gain(stack.D), np.zeros(count)
    given = stack._replace(A=from_rest(stack.A, discrete))
    gains, places = np.zeros((2, count))
    balancing = _balancing_units(given)
    natural = _natural_units(given)
    _raise_level(given, balancing, discrete, gains, places)
    if np.ptp(np.log2(natural / balancing), axis=1).max() > _SAME_UNITS:
        _raise_level(given, natural, discrete, gains, places)
    return gains, places


def _raise_level(given: Matrices, unit: Array, discrete: bool, gains: Array, places: Array) -> None:
    """Raise `gains` in place, until no frequency lies above them. `given` holds A from rest."""
    A = given.A * unit[:, None] / unit[..., None]
    B = given.B / unit[..., None]
    C = given.C * unit[:, None]
    D = given.D
    best_trial = _trial_ranker(Matrices(A, B, C, D), discrete)
    if discrete:
        # The bilinear map z = (1 + s) / (1 - s) keeps the gains.
        resolvent = np.linalg.inv(add_diagonal(A, 2.0))
        A, B, C, D = A @ resolvent, 2 * resolvent @ B, C @ resolvent, D - C @ resolvent @ B

    def improve(members: Array, trials: Array) -> Array:
        """Keep the best trial of each member, and return the members whose gain rose."""
        frequencies = best_trial(members, trials)
        found = _gains_at(given, members, frequencies[:, None], discrete)[:, 0]
        rising = found > gains[members] * (1 + _LEVEL / 2)
        better = found > gains[members]
        gains[members[better]] = found[better]
        places[members[better]] = frequencies[better]
        return members[rising]

    if not gains.any():
        improve(np.arange(len(A)), _first_trials(A))
    active = np.flatnonzero(gains)
    for _ in range(_MOST_LEVELS):
        if len(active) == 0:
            break
        level = np.maximum(gains[active], largest_gain(D[active])) * (1 + _LEVEL)
        system = Matrices(A[active], B[active], C[active], D[active])
        active = improve(active, _between_crossings(system, level))


def _first_trials(A: Array) -> Array:
    """Return the frequencies of the sharpest resonances, a sweep, zero and nearly infinity."""
    poles = np.linalg.eigvals(A)
    speeds = np.abs(poles)
    sharpest = np.argsort(np.abs(poles.real / poles), axis=1)[:, :_FIRST_FREQUENCIES]
    sweep = np.geomspace(speeds.min(axis=1) / 3, 3 * speeds.max(axis=1), 8, axis=1)
    ends = np.array([0, _FAR_BEYOND]) * sweep[:, -1:]
    return np.hstack([np.take_along_axis(speeds, sharpest, 1), sweep, ends])


def _natural_units(stack: Matrices) -> Array:
    A, B, C, _ = stack
    drive = np.abs(B).max(axis=2, keepdims=True)
    view = np.abs(C).max(axis=1, keepdims=True)
    rows = np.concatenate([view, np.zeros((len(A), 1, 1))], axis=2)
    return natural_units(np.concatenate([A, drive], axis=2), rows, False).unit[:, :-1]


def _balancing_units(stack: Matrices) -> Array:
    return np.array([balancing_units(A) for A in stack.A])


def _gains_at(stack: Matrices, members: Array, frequencies: Array, discrete: bool) -> Array:
    """Return the gain of each member at a row of frequencies, by elimination."""
    A, B, C, D = (M[members, None] for M in stack)
    pencils = _offsets(frequencies, discrete)[..., None, None] * np.eye(A.shape[-1]) - A
    return largest_gain(C @ np.linalg.solve(pencils, B) + D)


def _offsets(frequencies: Array, discrete: bool) -> Array:
    """Return s, or ``z - 1`` without cancellation."""
    return 2j * frequencies / (1 - 1j * frequencies) if discrete else 1j * frequencies


def _trial_ranker(stack: Matrices, discrete: bool) -> Callable[[Array, Array], Array]:
    """Return a function that picks the frequency of highest gain from each row of trials."""
    A, B, C, D = stack
    one = np.eye(A.shape[-1])

    @cache
    def triangular(member: int) -> tuple[Array, Array, Array]:
        T, Z = complex_schur(A[member])
        return T, adjoint(Z) @ B[member], C[member] @ Z

    def gain(member: int, point: complex) -> Array:
        T, b, c = triangular(member)
        solve = partial(scipy.linalg.solve_triangular, point * one - T, check_finite=False)
        if min(D.shape[1:]) <= _MANY_CHANNELS:
            return largest_gain(c @ solve(b) + D[member])
        d = sparse.csr_array(D[member])

        def forward(v: Array) -> Array:
            return c @ solve(b @ v) + d @ v

        def backward(v: Array) -> Array:
            # Conjugating the vector spares a copy of each matrix.
            row = v.conj()
            return (solve(row @ c, trans="T") @ b + row @ d).conj()

        return _leading_gain(forward, backward, b.shape[1])

    def best_trial(members: Array, trials: Array) -> Array:
        if len(one) <= _SMALL:
            values = _gains_at(stack, members, trials, discrete)
        else:
            rows = zip(members.tolist(), _offsets(trials, discrete), strict=True)
            values = np.array([[gain(member, point) for point in row] for member, row in rows])
        return trials[np.arange(len(members)), values.argmax(axis=1)]

    return best_trial


def _between_crossings(stack: Matrices, level: Array) -> Array:
    """Return frequencies among which one has a gain above `level`, if any has.

    With the system scaled to level 1, a singular value crosses it at w exactly if jw is an
    eigenvalue of ``[[F, B (I - D'D)^-1 B'], [-C' (I - DD')^-1 C, -F']]``, with ``F = A + B (I -
    D'D)^-1 D' C``.
    """
    A, B, C, D = stack
    even = np.sqrt((largest(C) + TINY) / (largest(B) + TINY))[:, None, None]
    root = np.sqrt(level)[:, None, None]
    B = B * even / root
    C = C / even / root
    D = D / root**2
    driven = B @ np.linalg.inv(np.eye(D.shape[-1]) - transpose(D) @ D)
    F = A + driven @ transpose(D) @ C
    seen = transpose(C) @ np.linalg.solve(np.eye(D.shape[-2]) - D @ transpose(D), C)
    values = np.linalg.eigvals(np.block([[F, driven @ transpose(B)], [-seen, -transpose(F)]]))
    # A large system tries only the eigenvalues that lie nearest to the axis.
    distance = np.where(values.imag >= 0, np.abs(values.real) / (np.abs(values) + TINY), 2.0)
    kept = max(min(A.shape[-1] + 1, 2 * _SMALL), int((distance < _NEAR_AXIS).sum(axis=1).max()) + 2)
    order = np.argsort(distance, axis=1)[:, :kept]
    crossings = np.sort(np.abs(np.take_along_axis(values, order, 1)), axis=1)
    middles = np.sqrt(crossings[:, 1:] * crossings[:, :-1])
    return np.hstack([middles, crossings[:, :1] / 2, crossings[:, -1:] * 2])


def _leading_gain(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], inputs: int
) -> Array:
    """Return the largest singular value on a Krylov space, which is a close lower bound."""
    vector = np.random.default_rng(0).standard_normal(inputs) + 0j
    basis: list[Array] = []
    images = []
    for _ in range(_LANCZOS_STEPS):
        for earlier in basis + basis:
            vector = vector - earlier * np.vdot(earlier, vector)
        basis.append(vector / (np.linalg.norm(vector) + TINY))
        images.append(forward(basis[-1]))
        vector = backward(images[-1])
    return largest_gain(np.column_stack(images))
