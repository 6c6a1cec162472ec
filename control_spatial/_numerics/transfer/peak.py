"""The H-infinity norm, by level sets.

The method is that of Bruinsma and Steinbuch, *A fast algorithm to compute the H-infinity-norm of a
transfer function matrix*, which SLICOT's reference for AB13DD cites.

Every value is a gain that was evaluated on the system as given. The Hamiltonian's eigenvalues only
say where to look, so none needs to be judged as lying on the axis. SLICOT's AB13DD does judge
that, and misses peaks beside a large direct term or in odd units.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..arrays.stacks import Array, Matrices, add_diagonal, largest, slices, transpose
from ..equations.stability import clearly_stable
from ..geometry.units import natural_units
from .norms import stable_realization

# How far above the best gain the next level lies, which is the relative accuracy.
_LEVEL = 2e-9
# Larger systems are brought to triangular form before they are evaluated.
_SMALL = 24
_FIRST_FREQUENCIES = 24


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
    count, n = stack.A.shape[:2]
    if n == 0 or 0 in stack.D.shape:
        return _largest_gain(stack.D), np.zeros(count)
    A, B, C, D = _balanced(stack, discrete)
    gain_at = _evaluator(Matrices(A, B, C, D), discrete)
    if discrete:
        resolvent = np.linalg.inv(add_diagonal(A, 2.0))
        A, B, C, D = A @ resolvent, 2 * resolvent @ B, C @ resolvent, D - C @ resolvent @ B
    poles = np.linalg.eigvals(A)
    sharpest = np.argsort(np.abs(poles.real / poles), axis=1)[:, :_FIRST_FREQUENCIES]
    speeds = np.abs(poles)
    sweep = np.geomspace(speeds.min(axis=1) / 3, 3 * speeds.max(axis=1), 8, axis=1)
    trials = np.hstack(
        [np.take_along_axis(speeds, sharpest, 1), sweep, 0 * sweep[:, :1], 1e9 * sweep[:, -1:]]
    )
    gains = np.zeros(count)
    places = np.zeros(count)
    active = np.arange(count)
    for _ in range(100):
        values = gain_at(active, trials)
        best = values.argmax(axis=1)
        rising = values.max(axis=1) > gains[active] * (1 + _LEVEL / 2)
        better = values.max(axis=1) > gains[active]
        gains[active[better]] = values.max(axis=1)[better]
        places[active[better]] = trials[better, best[better]]
        if not len(active := active[rising]):
            break
        level = np.maximum(gains[active], _largest_gain(D[active])) * (1 + _LEVEL)
        trials = _between_crossings(Matrices(A[active], B[active], C[active], D[active]), level)
    return gains, places


def _balanced(stack: Matrices, discrete: bool) -> Matrices:
    """Remove the units of the states. In discrete time A becomes ``A - I``."""
    A, B, C, D = stack
    n = A.shape[-1]
    drive = np.abs(B).max(axis=2, keepdims=True)
    view = np.abs(C).max(axis=1, keepdims=True)
    rows = np.concatenate([view, np.zeros((len(A), 1, 1))], axis=2)
    unit = natural_units(np.concatenate([A, drive], axis=2), rows, discrete).unit[:, :n]
    B = B / unit[..., None]
    C = C * unit[:, None]
    return Matrices(add_diagonal(A, -float(discrete)) * unit[:, None] / unit[..., None], B, C, D)


def _evaluator(stack: Matrices, discrete: bool) -> Callable[[Array, Array], Array]:
    A, B, C, D = stack
    one = np.eye(A.shape[-1])
    forms = [scipy.linalg.rsf2csf(*scipy.linalg.schur(M)) for M in A] if len(one) > _SMALL else []
    triangular = [(T, Z.conj().T @ b, c @ Z) for (T, Z), b, c in zip(forms, B, C, strict=False)]

    def gain_at(members: Array, frequencies: Array) -> Array:
        points = 2j * frequencies / (1 - 1j * frequencies) if discrete else 1j * frequencies
        if not triangular:
            pencils = points[..., None, None] * one - A[members, None]
            return _largest_gain(
                C[members, None] @ np.linalg.solve(pencils, B[members, None]) + D[members, None]
            )
        values = np.empty(points.shape)
        for (row, column), point in np.ndenumerate(points):
            T, b, c = triangular[members[row]]
            values[row, column] = _largest_gain(
                c @ scipy.linalg.solve_triangular(point * one - T, b) + D[members[row]]
            )
        return values

    return gain_at


def _between_crossings(stack: Matrices, level: Array) -> Array:
    """Return frequencies among which one has a gain above `level`, if any has."""
    A, B, C, D = stack
    even = np.sqrt((largest(C) + 1e-300) / (largest(B) + 1e-300))[:, None, None]
    root = np.sqrt(level)[:, None, None]
    B = B * even / root
    C = C / even / root
    D = D / root**2
    driven = B @ np.linalg.inv(np.eye(D.shape[-1]) - transpose(D) @ D)
    F = A + driven @ transpose(D) @ C
    seen = transpose(C) @ np.linalg.solve(np.eye(D.shape[-2]) - D @ transpose(D), C)
    values = np.linalg.eigvals(np.block([[F, driven @ transpose(B)], [-seen, -transpose(F)]]))
    # A large system tries only the eigenvalues that lie nearest to the axis.
    distance = np.where(values.imag >= 0, np.abs(values.real) / (np.abs(values) + 1e-300), 2.0)
    kept = max(min(A.shape[-1] + 1, 2 * _SMALL), int((distance < 1e-6).sum(axis=1).max()) + 2)
    order = np.argsort(distance, axis=1)[:, :kept]
    crossings = np.sort(np.abs(np.take_along_axis(values, order, 1)), axis=1)
    middles = np.sqrt(crossings[:, 1:] * crossings[:, :-1])
    return np.hstack([middles, crossings[:, :1] / 2, crossings[:, -1:] * 2])


def _largest_gain(stack: Array) -> Array:
    return np.linalg.svd(stack, compute_uv=False).max(axis=-1, initial=0.0)
