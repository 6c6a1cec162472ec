"""Smith's squaring iteration for stacked Lyapunov equations.

It is fast, but loses every digit where the powers of A grow before they decay, as those of a
companion matrix do. So its results are candidates, and `lyapunov` checks them.
"""

import numpy as np

from ..arrays.stacks import Array, add_diagonal, diagonal, inverse, largest, transpose

# The error of X is the square of the last power, so this size leaves only round-off.
_VANISHED = 1e-9
# A power whose norm is below one proves stability. This leaves room for its round-off.
_CONTRACTING = 0.3


def mean_modulus(A: Array) -> Array:
    """Return the geometric mean of the moduli of each matrix's eigenvalues."""
    return np.exp(np.linalg.slogdet(A)[1] / max(1, A.shape[-1]))


def square_up(
    A: Array, Q: Array, discrete: bool, *, squarings: int = 64, tolerance: float = _VANISHED
) -> tuple[Array, Array]:
    """Solve ``A' X + X A + Q = 0``, or ``A' X A - X + Q = 0`` in discrete time.

    The second result says for which matrices the powers of A (of its Cayley transform, in
    continuous time) died out within `squarings` squarings. In exact arithmetic their X is right
    to about ``tolerance ** 2``. The other X mean nothing.
    """
    with np.errstate(all="ignore"):
        power, X = (A, Q) if discrete else _cayley(A, Q)
        stable = np.zeros(A.shape[:-2], dtype=bool)
        for _ in range(squarings):
            term = transpose(power) @ X @ power
            X = X + term
            power = power @ power
            size = largest(power) * A.shape[-1]
            # The size of a power depends on the units; the term's share of X does not.
            settled = np.abs(diagonal(term)) <= tolerance * np.abs(diagonal(X))
            stable = (size <= tolerance) & settled.all(axis=-1)
            if (stable | ~np.isfinite(size)).all():
                break
    return X, stable


def powers_vanish(A: Array, discrete: bool, squarings: int) -> Array:
    """Run the stability proof of `square_up` alone."""
    with np.errstate(all="ignore"):
        power = A if discrete else add_diagonal(_scaled_resolvent(A)[0], 1.0)
        for _ in range(squarings):
            power = power @ power
            size = largest(power) * A.shape[-1]
            if ((size <= _CONTRACTING) | ~np.isfinite(size)).all():
                break
    return size <= _CONTRACTING


def _cayley(A: Array, Q: Array) -> tuple[Array, Array]:
    scaled, resolvent = _scaled_resolvent(A)
    return add_diagonal(scaled, 1.0), transpose(scaled) @ Q @ resolvent


def _scaled_resolvent(A: Array) -> tuple[Array, Array]:
    shift = mean_modulus(A)[..., None]
    resolvent = inverse(add_diagonal(A, -shift))
    return 2 * shift[..., None] * resolvent, resolvent
