"""Stability and norms of dense systems. A mode that is hidden does not count in a norm."""

import numpy as np
import scipy.linalg

from ..arrays.stacks import Array, Matrices, largest, transpose
from ..equations.lyapunov import careful_power, quick_power
from ..equations.stability import clearly_stable
from ..geometry.subspaces import RANK_TOLERANCE, Mode, reachable, sorted_schur
from ..geometry.units import natural_units, restore_plant


def stable_realization(system: Matrices, discrete: bool) -> Matrices | None:
    """Return a stable realization of the same transfer function, or None if there is none."""
    A, B, C, D = system
    n = len(A)
    if clearly_stable(A, discrete):
        return system
    outputs = np.hstack([C, np.zeros_like(D)])
    (drift,), (rows,), (unit,), (rate,) = natural_units(
        np.hstack([A, B])[None], outputs[None], discrete
    )
    T, Z, k = sorted_schur(drift[:, :n], rate if discrete else 0.0, Mode.STABLE)
    if k == n:
        return system
    coupling = np.zeros((k, n - k))
    if k:
        coupling = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    entry = Z.T @ drift[:, n:]
    excited = reachable(T[k:, k:], entry[k:])
    shown = rows[:, :n] @ (Z[:, :k] @ coupling + Z[:, k:]) @ excited
    if largest(shown) > RANK_TOLERANCE * max(1.0, float(largest(coupling))):
        return None
    B = (entry[:k] - coupling @ entry[k:]) * rate / unit[n:]
    return Matrices(restore_plant(T[:k, :k], rate, discrete), B, (C * unit[:n]) @ Z[:, :k], D)


def squared_h2(stack: Matrices, discrete: bool) -> Array:
    """Return the squared H2 norm of each system of a stack."""
    A, B, C, _ = stack
    values, passed = quick_power(A, B, transpose(C) @ C, discrete)
    for member in np.flatnonzero(~passed):
        values[member] = np.inf
        if system := stable_realization(Matrices(*(part[member] for part in stack)), discrete):
            A, B, C, _ = system
            values[member] = careful_power(A, B, C.T @ C, discrete, C)
    if discrete:
        return values + (stack.D**2).sum(axis=(1, 2))
    return np.where(stack.D.any(axis=(1, 2)), np.inf, values)
