"""Whether dense matrices are stable by more than round-off."""

import numpy as np

from ..arrays.stacks import Array
from ..geometry.subspaces import Mode, sorted_schur
from ..geometry.units import natural_units
from .squaring import powers_vanish

# More squarings would take a pole that lies on the boundary up to round-off for a stable one.
TRUSTED_SQUARINGS = 22


def clearly_stable(A: Array, discrete: bool) -> Array:
    """Say which matrices of a stack are stable by a wide margin."""
    return powers_vanish(A, discrete, TRUSTED_SQUARINGS)


def all_stable(A: Array, discrete: bool) -> bool:
    """Say whether every matrix of a stack is stable by more than round-off."""
    n = A.shape[-1]
    for doubtful in A[~clearly_stable(A, discrete)]:
        (drift,), _, _, (rate,) = natural_units(doubtful[None], np.zeros((1, 0, n)), discrete)
        if sorted_schur(drift, rate if discrete else 0.0, Mode.STABLE)[2] < n:
            return False
    return True
