"""Whether the A operator of a structured system is stable."""

import numpy as np
from scipy import sparse

from .._limits import require_dense
from .._numerics import sparsity
from .._numerics.norms import all_stable
from .._numerics.stacks import Array, largest, slices
from .fourier import site_maximum
from .kernel import Kernel, symbols_at
from .lattice import Lattice
from .operators import main_diagonal, row_sums
from .space import Operator, Space


def is_stable_operator(A: Operator, space: Space, discrete: bool) -> bool:
    """Say whether every pole lies inside the stability region by more than round-off."""
    sums, main = row_sums(A) * (1 + 1e-10), main_diagonal(A)
    if (sums < (1.0 if discrete else -2 * main)).all():
        return True
    if isinstance(space, Lattice):
        return site_maximum(space, [A], lambda stack: growth(stack, discrete), 0.0) < 0
    matrix = sparse.csr_array(A)
    for members in sparsity.components(matrix, "strong"):
        require_dense(members.shape[1], "the stability test", "try it on a part of the network")
        if not all_stable(sparsity.cut(matrix, members, members), discrete):
            return False
    return True


def growth(stack: Array, discrete: bool) -> Array:
    """Return a rate for each matrix that is negative exactly if it is stable."""
    poles = np.linalg.eigvals(stack)
    rates = (np.abs(poles) - 1 if discrete else poles.real).max(axis=1)
    for member in np.flatnonzero((rates < 0) & (rates > -1e-12 * largest(stack))):
        if not all_stable(stack[member, None], discrete):
            rates[member] = 0.0
    return rates


def poles_at(A: Kernel, waves: Array) -> Array:
    poles = np.empty((len(waves), A.shape[0]), dtype=complex)
    if not A.band:
        poles[:] = np.linalg.eigvals(A[0])
        return poles
    for run in slices(len(waves), A.shape[0] ** 2):
        poles[run] = np.linalg.eigvals(symbols_at(A, waves[run]))
    return poles
