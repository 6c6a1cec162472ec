"""H2 model matching for ordinary systems, by inner-outer factorization and projection."""

from __future__ import annotations

from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._arguments import require_shape, shared_timebase, state_space
from .._numerics.arrays.factors import root_and_inverse
from .._numerics.arrays.stacks import EPS, Matrices, snap
from .._numerics.equations.lyapunov import solve_lyapunov
from .._numerics.lq.confined import solve
from .._numerics.lq.problems import LQStack, Verdict
from .._numerics.transfer.norms import squared_h2, stable_realization
from .._numerics.transfer.reduction import minimal, parallel, series
from .._types import Timebase

# Pythagoras must hold to this share of the cost, beside the round-off of a difference.
_ACCURACY, _CANCELLATION = 1e-8, 1e4 * EPS


class _Factors(NamedTuple):
    inner: Matrices
    outer: Matrices
    right_inverse: Matrices


def inner_outer(U: ct.LTI) -> tuple[ct.StateSpace, ct.StateSpace]:
    """Factor a stable system as ``U = Ui Uo``.

    The inner factor preserves energy, ``Ui~ Ui = I``. The outer factor has a stable inverse, or
    a stable right inverse if U lacks full column rank.

    Parameters
    ----------
    U : StateSpace or TransferFunction
        A stable system with no zero on the stability boundary. In continuous time that
        includes infinity, so U must not be strictly proper.

    Returns
    -------
    Ui, Uo : StateSpace

    See Also
    --------
    model_matching

    Examples
    --------
    >>> Ui, Uo = cs.inner_outer(ct.tf([1, -2], [1, 1]))
    >>> round(float(abs(Ui(3j))), 9), Uo.zeros().real.round(9)
    (1.0, array([-2.]))
    """
    (system,), dt = _read_stable(U=U)
    inner, outer, _ = _factor(system, "U", bool(dt))
    if not inner.D.size:
        raise ValueError("U is zero, and has no inner factor; pass a nonzero system")
    return ct.ss(*inner, dt), ct.ss(*outer, dt)


def model_matching(
    H: ct.LTI, U: ct.LTI, V: ct.LTI | ArrayLike | None = None
) -> tuple[ct.StateSpace, float]:
    """Minimize the squared H2 norm of ``H + U theta V`` over stable, strictly proper theta.

    Parameters
    ----------
    H : StateSpace or TransferFunction
        A stable system, strictly proper in continuous time.
    U, V : StateSpace, TransferFunction or array_like
        Stable systems with no zeros on the stability boundary. V defaults to the identity.

    Returns
    -------
    theta : StateSpace
        A minimizer, which is strictly proper in discrete time too.
    cost : float
        The minimum.

    See Also
    --------
    inner_outer, explicit_parameterization

    Examples
    --------
    >>> family = cs.explicit_parameterization(cs.models.consensus())
    >>> H, U, V = family.model_matching(cs.local_error([[1], [0]]), [[0], [1]], band=1)
    >>> theta, cost = cs.model_matching(H, U, V)
    >>> round(cost, 6), family.unstack(theta).band
    (1.306563, 1)
    """
    V = np.eye(state_space(H, "H").ninputs) if V is None else V
    (target, left, right), dt = _read_stable(H=H, U=U, V=V)
    discrete = bool(dt)
    require_shape(left.D.shape, (len(target.D), None), "U", "as many outputs as H")
    require_shape(right.D.shape, (None, target.D.shape[1]), "V", "as many inputs as H")
    if target.D.any() and not discrete:
        raise ValueError(
            "H is not strictly proper, so the norm is infinite; remove its direct term"
        )
    outputs = _factor(left, "U", discrete)
    inputs = _factor(right.transposed(), "V", discrete)
    best = _project(outputs.inner, target, discrete)
    best = _project(inputs.inner, best.transposed(), discrete).transposed()
    theta = series(inputs.right_inverse.transposed(), best._replace(C=-best.C))
    theta = minimal(series(theta, outputs.right_inverse), discrete)

    reached = parallel([target, series(series(right, theta), left)])
    cost, whole, removed = (_energy(system, discrete) for system in (reached, target, best))
    if not abs(cost - (whole - removed)) <= _ACCURACY * cost + _CANCELLATION * whole:
        raise ValueError(
            "H, U and V are too ill-conditioned: the cost that theta reaches is not the minimum; "
            "rescale them, or move zeros of U and V away from the stability boundary"
        )
    return ct.ss(*theta, dt), cost


def _read_stable(**given: Any) -> tuple[list[Matrices], Timebase]:
    systems = {name: state_space(value, name) for name, value in given.items()}
    dt = None
    for system in systems.values():
        dt = shared_timebase(dt, system.dt, " and ".join(given))
    stable = []
    for name, system in systems.items():
        matrices = stable_realization(Matrices(*ct.ssdata(system)), bool(dt))
        if matrices is None:
            raise ValueError(f"{name} is not stable; put all of its poles in the stable region")
        stable.append(matrices)
    return stable, dt


def _factor(system: Matrices, name: str, discrete: bool) -> _Factors:
    A, B, C, D = system
    K = np.zeros(B.T.shape)
    curvature = D.T @ D
    if len(A):
        output = np.hstack([C, D])
        plant = np.hstack([A, B])[None]
        weight = (output.T @ output)[None]
        solutions = solve(LQStack.unconfined(plant, weight, discrete))
        if solutions.verdict[0] != Verdict.SOLVED or solutions.excess.any():
            singular = solutions.verdict[0] == Verdict.SINGULAR
            where = "at infinity" if singular else "on the stability boundary, or next to it"
            raise ValueError(
                f"{name} has a zero {where}, so it has no outer factor with a stable inverse; "
                "add a small constant channel to it, as a weight on the control does"
            )
        _, entry, _, inputs = solutions.response(0)
        K = inputs @ entry
        P = solutions.value[0]
        if discrete:
            curvature = curvature + snap(
                B.T @ P @ B, 64 * EPS * np.abs(B.T) @ np.abs(P) @ np.abs(B)
            )
    root, undo = root_and_inverse(curvature)
    inverse = Matrices(A + B @ K, B @ undo, K, undo)
    return _Factors(
        inverse._replace(C=C + D @ K, D=D @ undo), Matrices(A, B, -root @ K, root), inverse
    )


def _project(inner: Matrices, system: Matrices, discrete: bool) -> Matrices:
    """Return the stable, strictly proper part of ``inner~ system``."""
    n = len(inner.A)
    outputs = np.hstack([inner.C, system.C])
    both = scipy.linalg.block_diag(inner.A, system.A)
    cross = solve_lyapunov(both, outputs.T @ outputs, discrete)[:n, n:]
    C = inner.D.T @ system.C + inner.B.T @ (cross @ system.A if discrete else cross)
    return Matrices(system.A, system.B, C, np.zeros((len(C), system.B.shape[1])))


def _energy(system: Matrices, discrete: bool) -> float:
    return float(squared_h2(Matrices(*(matrix[None] for matrix in system)), discrete)[0])
