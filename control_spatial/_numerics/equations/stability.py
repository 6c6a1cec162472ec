"""Whether dense matrices are stable by more than round-off."""

from collections.abc import Iterator

import numpy as np

from ..arrays.stacks import TINY, Array, from_rest
from ..geometry.subspaces import Mode, sorted_schur
from ..geometry.units import Scaled, balancing_units, in_units, natural_units
from .squaring import powers_vanish

# More squarings would take a pole that lies on the boundary up to round-off for a stable one.
TRUSTED_SQUARINGS = 22


def clearly_stable(A: Array, discrete: bool) -> Array:
    """Say which matrices of a stack are stable by a wide margin."""
    return powers_vanish(A, discrete, TRUSTED_SQUARINGS)


def all_stable(A: Array, discrete: bool) -> bool:
    """Say whether every matrix of a stack is stable by more than round-off.

    Rounding the entries is a small perturbation in any units. So it is proof enough that, in one
    choice of units, no perturbation of that size reaches the boundary.
    """
    doubtful = A[~clearly_stable(A, discrete)]
    return all(_stable_in_some_units(matrix, discrete) for matrix in doubtful)


def _stable_in_some_units(A: Array, discrete: bool) -> bool:
    for (drift,), _, _, (rate,) in _rescalings(A, discrete):
        _, _, stable_modes = sorted_schur(drift, rate if discrete else 0.0, Mode.STABLE)
        if stable_modes == len(A):
            return True
    return False


def _rescalings(A: Array, discrete: bool) -> Iterator[Scaled]:
    no_outputs = np.zeros((1, 0, len(A)))
    yield natural_units(A[None], no_outputs, discrete)
    # Natural units spread far along a chain or across time scales, which balancing does not.
    yield in_units(A[None], no_outputs, discrete, balancing_units(from_rest(A, discrete))[None])


def decay_rates(poles: Array, discrete: bool) -> Array:
    """Return ``-Re s`` of each pole, where a discrete pole counts as ``s = log z``."""
    if discrete:
        return -np.log(np.abs(poles) + TINY)
    return -poles.real
