"""Stability and norms of dense systems. A mode that is hidden does not count in a norm."""

import numpy as np
import scipy.linalg
import slycot

from .lyapunov import powers_vanish, solve_lyapunov
from .stacks import Array, Matrices, largest, transpose
from .subspaces import RANK_TOLERANCE, Mode, reachable, sorted_schur
from .units import natural_units, restore_plant

# More squarings would take a pole that lies on the boundary up to round-off for a stable one.
_TRUSTED_SQUARINGS = 22


def clearly_stable(A: Array, discrete: bool) -> Array:
    """Say which matrices of a stack are stable by a wide margin."""
    return powers_vanish(A, discrete, _TRUSTED_SQUARINGS)


def all_stable(A: Array, discrete: bool) -> bool:
    """Say whether every matrix of a stack is stable by more than round-off."""
    n = A.shape[-1]
    for doubtful in A[~clearly_stable(A, discrete)]:
        (drift,), _, _, (rate,) = natural_units(doubtful[None], np.zeros((1, 0, n)), discrete)
        if sorted_schur(drift, rate if discrete else 0.0, Mode.STABLE)[2] < n:
            return False
    return True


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
    values, stable = _squared_h2(stack, discrete, _TRUSTED_SQUARINGS)
    for member in np.flatnonzero(~stable):
        system = stable_realization(Matrices(*(part[member] for part in stack)), discrete)
        values[member] = np.inf
        if system is not None:
            value, settled = _squared_h2(system, discrete, 80)
            values[member] = value if settled else np.inf
    if discrete:
        return values + (stack.D**2).sum(axis=(1, 2))
    return np.where(stack.D.any(axis=(1, 2)), np.inf, values)


def _squared_h2(system: Matrices, discrete: bool, squarings: int) -> tuple[Array, Array]:
    A, B, C, _ = system
    gramian, stable = solve_lyapunov(A, transpose(C) @ C, discrete, squarings=squarings)
    with np.errstate(all="ignore"):
        return np.maximum((B * (gramian @ B)).sum(axis=(-2, -1)), 0.0), stable


def peak_gain(system: Matrices, discrete: bool) -> float:
    """Return the H-infinity norm."""
    stable = stable_realization(system, discrete)
    if stable is None:
        return np.inf
    A, B, C, D = stable
    if not (B.any() and C.any()):
        return float(np.linalg.norm(D, 2)) if D.size else 0.0
    n, (p, m) = len(A), D.shape
    # SLICOT takes a pole of small absolute size for one on the axis, so time is rescaled.
    rate = 1.0 if discrete else float(np.abs(np.linalg.eigvals(A)).max())
    timebase = "D" if discrete else "C"
    matrices = A / rate, np.eye(n), B / rate, C, D
    return float(slycot.ab13dd(timebase, "I", "S", "D", n, m, p, *matrices, 1e-10)[0])
