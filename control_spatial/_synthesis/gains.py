"""The stabilizing gain G from which a parameterization starts."""

from typing import Any

import numpy as np
from scipy import sparse

from .._errors import InfeasibleError
from .._numerics.norms import all_stable
from .._numerics.placement import nilpotent_gain
from .._numerics.sparsity import cut, scatter
from .._numerics.stacks import Array, add_diagonal
from .._systems.kernel import pointwise
from .._systems.lattice import Lattice
from .._systems.operators import Operator, close_with_gain, identity, invert, read_operator, zeros
from .._systems.stability import is_stable_operator
from .._systems.structured import StructuredSystem

_RULES = ("place", "zero", "invert")


def read_gain(gain: Any, plant: StructuredSystem, shift: float) -> Operator:
    """Return the user's gain or the paper's. Poles that it moves go to ``-shift``."""
    space, (A, B, _, _) = plant._space, plant._wrapped
    if isinstance(gain, str) and gain not in _RULES:
        raise ValueError(f"gain is {gain!r}; pass a matrix, a kernel, or one of {_RULES}")
    rule = gain if isinstance(gain, str) or gain is None else "given"
    if rule in (None, "place") and not is_coupled(plant, A, B):
        return _site_gains(plant, shift, every=rule == "place")
    if rule == "place":
        raise ValueError("gain='place' needs uncoupled sites, and sys couples them; pass a gain")
    if rule is None:
        if is_stable_operator(A, space, plant._discrete):
            return zeros(space, *B.shape[::-1])
        rule = "invert"
    if rule == "invert":
        if (inverse := invert(B, space)) is None:
            raise ValueError(
                "sys has no invertible B, which a coupled unstable plant and gain='invert' need; "
                "pass a stabilizing gain, or design with localized_lqr, which needs none"
            )
        return -(inverse @ (A + identity(space, A.shape[0]) * shift))
    G = read_operator(
        0 if rule == "zero" else gain, "gain", space, B.shape[::-1], "inputs by states"
    )
    if not is_stable_operator(close_with_gain(A, B, G), space, plant._discrete):
        raise ValueError(
            "gain does not stabilize sys: A + B @ gain is not stable; the sign is u = gain @ x, "
            "so negate a gain from ct.lqr or ct.place"
        )
    return G


def is_coupled(plant: StructuredSystem, A: Operator, B: Operator | None = None) -> bool:
    """Say whether an A, or a B, on the plant's signals joins different sites."""
    pairs = [(A, plant._states)] + [(B, plant._inputs)] * (B is not None)
    if isinstance(plant._space, Lattice):
        return any(operator.band for operator, _ in pairs)
    for operator, columns in pairs:
        rows, others = sparse.csr_array(operator).nonzero()
        if (plant._states.layout[rows] != columns.layout[others]).any():
            return True
    return False


def is_canonical(A: Array, B: Array, shift: float) -> bool:
    """Say whether a site of order two or more is in the shifted canonical form."""
    n, m = B.shape
    below = add_diagonal(A, shift)[m:] - np.eye(max(0, n - m), n)
    return 0 < m < n and np.array_equal(B, np.eye(n, m)) and np.abs(below).max() <= 1e-15 * shift


def _site_gains(plant: StructuredSystem, shift: float, every: bool) -> Operator:
    A, B, _, _ = plant._wrapped
    known: dict[tuple[bytes, bytes], Array] = {}
    stuck = []

    def site_gain(site: int, a: Array, b: Array) -> Array:
        key = a.tobytes(), b.tobytes()
        if key not in known:
            leave = not (every or is_canonical(a, b, shift)) and all_stable(
                a[None], plant._discrete
            )
            G = np.zeros(b.T.shape) if leave else nilpotent_gain(add_diagonal(a, shift), b)
            known[key] = G if all_stable((a + b @ G)[None], plant._discrete) else G[:0, :0]
        if known[key].shape != b.T.shape:
            stuck.append(site)
        return known[key]

    if isinstance(plant._space, Lattice):
        gains = [(site_gain(0, A[0], B[0]), np.zeros(0), np.zeros(0))]
    else:
        sites = np.unique(plant._states.layout).tolist()
        signals = [(n, plant._states.at(n)[None], plant._inputs.at(n)[None]) for n in sites]
        gains = [
            (site_gain(n, cut(A, x, x)[0], cut(B, x, u)[0]), u[0], x[0]) for n, x, u in signals
        ]
    if stuck:
        raise InfeasibleError(
            f"site {stuck[0]} of sys has a mode that cannot be stabilized, or only by a gain that "
            "round-off spoils; add an input that moves it, or pass a gain",
            stuck,
        )
    if isinstance(plant._space, Lattice):
        return pointwise(gains[0][0])
    return scatter(gains, B.shape[::-1])
