"""The shifted canonical form, in which the paper states its results for sites of higher order."""

from __future__ import annotations

import control as ct
import numpy as np

from .._arguments import positive, state_space
from .._numerics.arrays.stacks import Array, add_diagonal, regular_inverse, snap

# Blocks differ from a multiple of the identity only by more than this share of their terms.
_ROUND_OFF = 1e-9


def shifted_canonical_form(sys: ct.LTI, p: float = 1) -> tuple[ct.StateSpace, Array]:
    """Transform one site to the block controllable form of ``A + pI``.

    There ``A + pI`` has the first block row ``[-a1 I, ..., -ar I]`` and identities below its
    diagonal, and ``B = [I; 0; ...; 0]``. In discrete time A itself has that form. It exists for
    every controllable system with one input, and only for special ones with several.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The site.
    p : float, optional
        The positive shift.

    Returns
    -------
    zsys : StateSpace
        The system in the new state ``z = T x``, as in `control.canonical_form`.
    T : numpy.ndarray

    See Also
    --------
    explicit_parameterization

    Examples
    --------
    >>> vehicle = ct.ss([[0, 1], [0, 0]], [0, 1], np.eye(2), 0)
    >>> zsys, T = cs.shifted_canonical_form(vehicle)
    >>> zsys.A.tolist(), T.tolist()
    ([[1.0, -1.0], [1.0, -1.0]], [[1.0, 1.0], [1.0, 0.0]])
    """
    system = state_space(sys, "sys")
    shift = positive(p, "p") * (not system.dt)
    shifted = add_diagonal(system.A, shift)
    B = system.B
    n, m = B.shape
    remedy = "explicit_parameterization needs no canonical form, so pass sys to it as it is"
    if not 0 < m <= n or n % m:
        raise ValueError(f"sys has {n} states, which is no multiple of its {m} inputs; {remedy}")
    powers = [B]
    for _ in range(n // m):
        powers.append(shifted @ powers[-1])
    if (inverse := regular_inverse(np.hstack(powers[:-1]))) is None:
        raise ValueError(
            f"sys is not controllable, or its controllability indices are unequal; {remedy}"
        )
    blocks = -(inverse @ powers[-1]).reshape(-1, m, m)[::-1]
    noise = (
        _ROUND_OFF
        * (np.abs(inverse) @ np.abs(shifted) @ np.abs(powers[-2])).reshape(-1, m, m)[::-1]
    )
    a = np.trace(blocks, axis1=1, axis2=2) / m
    if snap(blocks - a[:, None, None] * np.eye(m), noise).any():
        raise ValueError(
            f"sys has inputs whose dynamics differ, so the form does not exist; {remedy}"
        )
    columns = [B]
    for coefficient in a[:-1]:
        columns.append(shifted @ columns[-1] + coefficient * B)
    basis = np.hstack(columns)
    A = np.eye(n, k=-m)
    A[:m] = -np.kron(a, np.eye(m))
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    zsys = ct.ss(
        add_diagonal(A, -shift), np.eye(n, m), system.C @ basis, system.D, system.dt, **names
    )
    return zsys, np.linalg.inv(basis) + 0.0
