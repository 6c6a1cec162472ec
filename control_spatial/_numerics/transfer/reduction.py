"""Sums, products and minimal realizations of dense systems."""

import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import slycot
from scipy import sparse

from ..arrays.sparsity import active_states
from ..arrays.stacks import Array, Matrices, largest, occupied
from ..equations.stability import clearly_stable

# Hankel singular values below this share of the system's size are round-off.
_TRUNCATION = 1e-12
_CANCELLATION = 1e-13
_ACCURACY = 1e-10
_DIRECT_ORDER = 150


def minimal(
    system: Matrices,
    discrete: bool,
    *,
    output_units: Array | None = None,
    input_units: Array | None = None,
) -> Matrices:
    """Remove the states that the transfer function does not need, down to round-off.

    Outputs and inputs whose dynamics cancel get exact zeros in C and B. Channels that share a
    number in `output_units` or `input_units` have the same physical unit; by default none do.
    The coordinates stay as they are unless a change saves a state.
    """
    system = _drop_idle_states(system)
    if len(system.A) == 0:
        return system
    if not clearly_stable(system.A, discrete):
        return _staircase(system)
    points = _test_points(system.A, discrete)
    system = _drop_idle_states(_drop_cancelled(system, points))
    if len(system.A) == 0:
        return system
    A, B, C, D = system
    values = evaluate(system, points)
    sizes = np.maximum(np.abs(values).max(axis=0), np.abs(values - D).max(axis=0))
    left, right = _equilibrate(sizes, output_units, input_units)
    balanced, hankel = _balance(Matrices(A, B * right, left * C, D), discrete)
    allowed = _ACCURACY * np.maximum(*(largest(left * M * right) for M in (values, values - D)))
    for truncation in (_TRUNCATION, _TRUNCATION / 100):
        order = int((hankel > truncation).sum())
        if order == len(A):
            break
        reduced = Matrices(
            balanced.A[:order, :order],
            balanced.B[:order] / right * B.any(axis=0),
            balanced.C[:, :order] / left * occupied(C, 1)[:, None],
            D,
        )
        # Each time scale is judged on its own, or a slow mode would hide the loss of a fast one.
        error = largest(left * (evaluate(reduced, points) - values) * right)
        if (error <= allowed).all() and clearly_stable(reduced.A, discrete):
            return reduced
    return system


def parallel(systems: Sequence[Matrices]) -> Matrices:
    """Return the sum of systems of one shape."""
    A, B, C, D = zip(*systems, strict=True)
    return Matrices(scipy.linalg.block_diag(*A), np.vstack(B), np.hstack(C), np.sum(D, axis=0))


def series(first: Matrices, second: Matrices) -> Matrices:
    """Feed the output of `first` to `second`."""
    corner = np.zeros((len(first.A), len(second.A)))
    A = np.block([[first.A, corner], [second.B @ first.C, second.A]])
    B = np.vstack([first.B, second.B @ first.D])
    C = np.hstack([second.D @ first.C, second.C])
    return Matrices(A, B, C, second.D @ first.D)


def minimal_sum(
    systems: Sequence[Matrices], discrete: bool, input_units: Array | None = None
) -> Matrices:
    """Return a minimal realization of a sum, reducing its halves first if it is large."""
    if len(systems) > 1 and sum(len(system.A) for system in systems) > _DIRECT_ORDER:
        halves = systems[: len(systems) // 2], systems[len(systems) // 2 :]
        systems = [minimal_sum(half, discrete, input_units) for half in halves]
    return minimal(parallel(systems), discrete, input_units=input_units)


def evaluate(system: Matrices, points: Array) -> Array:
    """Return the transfer matrix at each complex point."""
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in points])


def _drop_idle_states(system: Matrices) -> Matrices:
    A, B, C, D = system
    kept = active_states(sparse.csr_array(A), occupied(B, 1), occupied(C, 0))
    return Matrices(A[np.ix_(kept, kept)], B[kept], C[:, kept], D)


def _test_points(A: Array, discrete: bool) -> Array:
    """Return points outside the stability region that span the time scales of A."""
    origin = float(discrete)
    speeds = np.abs(np.linalg.eigvals(A) - origin)
    points = np.geomspace(speeds.min() / 2, speeds.max() * 1.5, 4) * np.exp(1.4j)
    return np.append(points + origin, -1.05 + 0.3j) if discrete else points


def _drop_cancelled(system: Matrices, points: Array) -> Matrices:
    A, B, C, D = system
    real = np.zeros(D.shape, dtype=bool)
    for point in points:
        pencil = point * np.eye(len(A)) - A
        resolvent = np.linalg.inv(pencil)
        motion = resolvent @ B
        terms = np.abs(C @ resolvent) @ (np.abs(pencil) @ np.abs(motion))
        real |= np.abs(C @ motion) > _CANCELLATION * (terms + np.abs(C) @ np.abs(motion))
    return Matrices(A, B * real.any(axis=0), C * occupied(real, 1)[:, None], D)


def _equilibrate(
    sizes: Array, output_units: Array | None, input_units: Array | None
) -> tuple[Array, Array]:
    """Return row and column factors that bring the largest size in each unit to one."""

    def peaks(channels: Array, units: Array | None) -> Array:
        if units is not None:
            shared = np.zeros(units.max() + 1)
            np.maximum.at(shared, units, channels)
            channels = shared[units]
        return np.sqrt(np.where(channels > 0, channels, 1.0))

    left = np.ones((len(sizes), 1))
    right = np.ones(sizes.shape[1])
    for _ in range(12):
        scaled = left * sizes * right
        left = left / peaks(scaled.max(axis=1), output_units)[:, None]
        right = right / peaks(scaled.max(axis=0), input_units)
    return left, right


def _balance(system: Matrices, discrete: bool) -> tuple[Matrices, Array]:
    A, B, C, D = system
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", slycot.exceptions.SlycotResultWarning)
        order, A, B, C, hankel = slycot.ab09ad(
            "D" if discrete else "C", "B", "S", len(A), B.shape[1], len(C), A, B, C
        )
    return Matrices(A, B, C, D), hankel[:order]


def _staircase(system: Matrices) -> Matrices:
    A, B, C, D = system
    n = len(A)
    p, m = D.shape
    padded_B = np.zeros((n, max(m, p)))
    padded_C = np.zeros((max(m, p), n))
    left, right = _equilibrate(np.outer(largest(C[:, None]), largest(B.T[:, None])), None, None)
    padded_B[:, :m] = B * right
    padded_C[:p] = left * C
    A, B, C, order = slycot.tb01pd(n, m, p, A.copy(), padded_B, padded_C, tol=_CANCELLATION)
    if order == n:
        return system
    return Matrices(A[:order, :order], B[:order, :m] / right, C[:p, :order] / left, D)
