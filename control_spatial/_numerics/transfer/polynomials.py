"""The numerator and denominator of a small SISO system."""

import numpy as np

from ..arrays.stacks import EPS, Array, Matrices, largest, snap

_NOISE = 1e-13
_NEGLIGIBLE = 1e-10


def fraction(system: Matrices, scale: float) -> tuple[Array, Array]:
    """Return both polynomials, with exact zeros for coefficients that are only round-off.

    `scale` is the size of the A that this system was reduced from.
    """
    A, B, C, D = system
    A = snap(A, 8 * EPS * scale)
    direct = float(D[0, 0])
    if len(A) == 0:
        return np.array([direct]), np.ones(1)
    size = float(largest(A)) or 1.0
    denominator, noise = _characteristic(A, size)
    # det(sI - A + k B C) is linear in k; this k changes A by about its own size.
    gain = size / float(largest(B @ C))
    shifted, shifted_noise = _characteristic(A - gain * B @ C, size)
    numerator = (shifted - denominator) / gain + direct * denominator
    numerator = snap(numerator, (noise + shifted_noise) / gain + abs(direct) * noise)
    numerator[0] = direct
    # A leading term that is negligible even at the fastest pole would be a spurious zero.
    fastest = np.abs(np.linalg.eigvals(A)).max()
    terms = np.abs(numerator) * fastest ** np.arange(len(A), -1.0, -1)
    if direct == 0 and terms.any() and denominator[1:].any():
        numerator[: np.argmax(terms > _NEGLIGIBLE * terms.max())] = 0
    return numerator, denominator


def _characteristic(A: Array, size: float) -> tuple[Array, Array]:
    """Return the characteristic polynomial, and how far round-off in A may move its terms."""
    coefficients = np.poly(A).real
    noise = _NOISE * size * np.append(0.0, np.abs(coefficients[:-1]))
    nilpotent = (np.abs(coefficients[1:]) <= _NOISE * size ** np.arange(1.0, len(A) + 1)).all()
    if nilpotent:
        return np.eye(1, len(A) + 1)[0], _NOISE * np.append(0.0, size ** np.arange(1.0, len(A) + 1))
    return snap(coefficients, noise / 100), noise
