"""Invariant subspaces of geometric control, for data in natural units.

A plant is given by its drift (see `units`). `step` is the drift's rate in discrete time, so
that ``A = I + step * drift``, and zero in continuous time. The subspaces are those of
Trentelman, Stoorvogel and Hautus, *Control Theory for Linear Systems* (2001).
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays.stacks import EPS, Array, groups, largest, snap, transpose

# In natural units, a smaller singular value is zero, and a smaller entry is round-off.
RANK_TOLERANCE = 1e-10
NOISE = 1e-14
# A mode is marginal if a perturbation of this relative size puts it on the boundary.
_BOUNDARY_TOLERANCE = 1e-13
# Only modes within this share of the fastest rate are tested for that.
_NEAR_BOUNDARY = 0.05
# A point on the way to the boundary, at an irrational share that no other mode is likely to hit.
_ON_THE_WAY = 0.382


class Confinement(NamedTuple):
    """Every motion that keeps some rows at zero: ``(x, u) = lift @ (z, v)``, with v free.

    z has `order` entries and the block of `lift` from z to x is orthonormal. `members` are the
    positions in the stack that share these dimensions.
    """

    members: Array
    lift: Array
    order: int


def confine(drift: Array, rows: Array) -> Iterator[Confinement]:
    """Find the weakly unobservable subspace of each plant, with the outputs ``[C D] = rows``.

    It is the limit of ``V <- {x: some u has A x + B u in V and C x + D u = 0}``, from all states.
    """
    count, n, width = drift.shape
    if rows.shape[1] > width:
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    yield from _confine(np.arange(count), drift, rows, np.zeros((count, 0, n)))


def _confine(members: Array, drift: Array, rows: Array, pinned: Array) -> Iterator[Confinement]:
    # What the inputs cannot cancel pins state directions at zero, and so their derivatives.
    # Working in the plant's own coordinates keeps round-off out of states that play no part.
    n = drift.shape[1]
    pending = [(members, drift, rows, pinned)]
    while pending:
        members, drift, rows, pinned = pending.pop()
        left, sizes, right = _svd(rows[..., n:], full=True)
        rotated = transpose(left) @ rows
        ranks = (sizes > RANK_TOLERANCE).sum(axis=1)
        for same in groups(ranks):
            rank = ranks[same[0]]
            counts, directions = _new_directions(rotated[same, rank:, :n], pinned[same])
            for alike in groups(counts):
                at = same[alike]
                new = directions[alike, : counts[alike[0]]]
                cancelled = rotated[at, :rank]
                if new.shape[1]:
                    following = np.concatenate([cancelled, new @ drift[at]], axis=1)
                    more = np.concatenate([pinned[at], new], axis=1)
                    pending.append((members[at], drift[at], following, more))
                else:
                    needed = -cancelled[..., :n] / sizes[at, :rank, None]
                    lift = _lift(complement(transpose(pinned[at])), transpose(right[at]), needed)
                    yield Confinement(members[at], lift, n - pinned.shape[1])


def _svd(stack: Array, full: bool) -> tuple[Array, Array, Array]:
    count, height, width = stack.shape
    if (largest(stack) <= NOISE).all():
        left, right = (np.broadcast_to(np.eye(k), (count, k, k)) for k in (height, width))
        return left, np.zeros((count, 0)), right
    return np.linalg.svd(stack, full_matrices=full)


def _new_directions(rows: Array, pinned: Array) -> tuple[Array, Array]:
    """Return the rank of `rows` beyond the span of `pinned`, and orthonormal rows for it."""
    for _ in range(2 if pinned.shape[1] else 0):
        rows = rows - rows @ transpose(pinned) @ pinned
    _, sizes, directions = _svd(rows, full=False)
    touched = np.abs(rows).max(axis=1, keepdims=True, initial=0.0) > NOISE
    return (sizes > RANK_TOLERANCE).sum(axis=1), directions * touched


def _lift(basis: Array, input_directions: Array, needed: Array) -> Array:
    count, n, order = basis.shape
    inputs = input_directions.shape[1]
    rank = needed.shape[1]
    lift = np.zeros((count, n + inputs, order + inputs - rank))
    lift[:, :n, :order] = basis
    lift[:, n:, :order] = input_directions[..., :rank] @ (needed @ basis)
    lift[:, n:, order:] = input_directions[..., rank:]
    return lift


def complement(basis: Array) -> Array:
    """Return orthonormal columns that complete those of `basis`."""
    *stack, n, rank = basis.shape
    if rank == 0:
        return np.broadcast_to(np.eye(n), (*stack, n, n))
    return np.linalg.qr(basis, mode="complete")[0][..., rank:]


def restrict(drift: Array, lift: Array, order: int) -> Array:
    """Return the drift of z, where ``(x, u) = lift @ (z, v)``."""
    basis = lift[..., : drift.shape[-2], :order]
    return snap(transpose(basis) @ drift @ lift, NOISE)


def reachable(A: Array, B: Array, tolerance: float = RANK_TOLERANCE) -> Array:
    """Return an orthonormal basis of the span of ``B, A B, A^2 B, ...``, by block Arnoldi."""
    basis = np.zeros((len(A), 0))
    candidates = B
    while candidates.size and basis.shape[1] < len(A):
        # A second pass restores the orthogonality that cancellation costs the first.
        for _ in range(2):
            candidates = candidates - basis @ (basis.T @ candidates)
        directions, sizes, _ = np.linalg.svd(candidates, full_matrices=False)
        new = directions[:, sizes > tolerance]
        basis = np.hstack([basis, new])
        candidates = A @ new
    return basis


class Mode(IntEnum):
    STABLE = 0
    MARGINAL = 1
    UNSTABLE = 2


def growth(eigenvalues: Array, step: float) -> Array:
    """Return a rate that is negative exactly for the stable eigenvalues of a drift.

    In discrete time it is ``(|1 + step s|^2 - 1) / (2 step)``, without the cancellation.
    """
    return eigenvalues.real + step * np.abs(eigenvalues) ** 2 / 2


def sorted_schur(A: Array, step: float, worst: Mode) -> tuple[Array, Array, int]:
    """Return T, Z and k with ``A = Z T Z'`` and the k modes no worse than `worst` first."""
    if len(A) == 0:
        return A, A, 0
    T, Z = scipy.linalg.schur(A)
    chosen = _classify(T, step) <= worst
    if chosen.any() and not chosen.all():
        T, Z, *_, failed = scipy.linalg.lapack.dtrsen(chosen, T, Z, job="N")
        if failed:
            raise ValueError(
                "sys has modes on both sides of the stability boundary that are too close to "
                "separate in double precision; move them apart, or put them exactly on it"
            )
    return T, Z, int(chosen.sum())


def _classify(T: Array, step: float) -> Array:
    triangle = scipy.linalg.rsf2csf(T, np.eye(len(T)))[0]
    eigenvalues = np.diag(triangle)
    rates = growth(eigenvalues, step)
    scale = max(1.0, float(largest(T)))
    modes = np.where(rates < 0, Mode.STABLE, Mode.UNSTABLE)
    noise = _BOUNDARY_TOLERANCE * scale + (4 * EPS / step if step else 0.0)
    for index in np.flatnonzero(np.abs(rates) < _NEAR_BOUNDARY * scale):
        value = eigenvalues[index]
        edge = np.expm1(1j * np.angle(1 + step * value)) / step if step else 1j * value.imag
        # Round-off splits a repeated eigenvalue far more than it moves a simple one. So ask
        # whether a perturbation of round-off size can carry this one to the boundary.
        path = (edge + _ON_THE_WAY * (value - edge), edge)
        if all(_distance_to_singular(triangle, point) <= noise for point in path):
            modes[index] = Mode.MARGINAL
    return modes


def _distance_to_singular(triangle: Array, point: complex) -> float:
    shifted = triangle - point * np.eye(len(triangle))
    if np.abs(np.diag(shifted)).min() <= EPS**2:
        return 0.0
    norm = np.abs(shifted).sum(axis=0).max()
    return norm * scipy.linalg.lapack.zgecon(shifted, norm)[0]


def stabilizable(A: Array, B: Array, step: float) -> Array:
    """Return an orthonormal basis of the states that some input brings to rest."""
    T, Z, stable = sorted_schur(A, step, Mode.STABLE)
    rest = Z[:, stable:]
    moved = reachable(T[stable:, stable:], rest.T @ B)
    if stable + moved.shape[1] == len(A):
        return np.eye(len(A))
    return np.hstack([Z[:, :stable], rest @ moved])
