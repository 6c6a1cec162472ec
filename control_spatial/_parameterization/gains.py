"""The stabilizing gain G from which a parameterization starts."""

import numpy as np

from .._errors import InfeasibleError
from .._numerics.arrays.sparsity import cut, scatter
from .._numerics.arrays.stacks import Array, add_diagonal
from .._numerics.equations.stability import all_stable
from .._numerics.geometry.placement import nilpotent_gain
from .._spaces.lattices.kernel import pointwise
from .._spaces.operators import close_with_gain, crosses, invert, read_operator
from .._spaces.space import Operator, OperatorLike
from .._spaces.spectral.stability import is_stable_operator
from .._systems.model import Model

_RULES = ("place", "zero", "invert")

# Adding the shift and taking it away again leaves this share of it.
_SHIFT_ROUNDING = 1e-15


def read_gain(gain: OperatorLike | str | None, plant: Model, shift: float) -> Operator:
    """Return the user's gain or the paper's. Poles that it moves go to ``-shift``."""
    space = plant.space
    A, B, _, _ = plant.wrapped
    if isinstance(gain, str) and gain not in _RULES:
        raise ValueError(f"gain is {gain!r}; pass a matrix, a kernel, or one of {_RULES}")
    rule = gain if isinstance(gain, str) or gain is None else "given"
    if rule in (None, "place") and not is_coupled(plant, A, B):
        return _site_gains(plant, shift, every=rule == "place")
    if rule == "place":
        raise ValueError("gain='place' needs uncoupled sites, and sys couples them; pass a gain")
    if rule is None:
        if is_stable_operator(A, space, plant.discrete):
            return space.zeros(*B.shape[::-1])
        rule = "invert"
    if rule == "invert":
        if (inverse := invert(B, space)) is None:
            raise ValueError(
                "sys has no invertible B, which a coupled unstable plant and gain='invert' need; "
                "pass a stabilizing gain, or design with localized_lqr, which needs none"
            )
        return -(inverse @ (A + space.identity(A.shape[0]) * shift))
    G = read_operator(
        0 if rule == "zero" else gain, "gain", space, B.shape[::-1], "inputs by states"
    )
    if not is_stable_operator(close_with_gain(A, B, G), space, plant.discrete):
        raise ValueError(
            "gain does not stabilize sys: A + B @ gain is not stable; the sign is u = gain @ x, "
            "so negate a gain from ct.lqr or ct.place"
        )
    return G


def is_coupled(plant: Model, A: Operator, B: Operator | None = None) -> bool:
    """Say whether an A, or a B, on the plant's signals joins different sites."""
    pairs = [(A, plant.states)] if B is None else [(A, plant.states), (B, plant.inputs)]
    return any(
        crosses(plant.space.entries(M), plant.states.layout, columns.layout).any()
        for M, columns in pairs
    )


def is_canonical(A: Array, B: Array, shift: float) -> bool:
    """Say whether a site of order two or more is in the shifted canonical form."""
    n, m = B.shape
    below = add_diagonal(A, shift)[m:] - np.eye(max(0, n - m), n)
    return (
        0 < m < n
        and np.array_equal(B, np.eye(n, m))
        and np.abs(below).max() <= _SHIFT_ROUNDING * shift
    )


def _site_gains(plant: Model, shift: float, every: bool) -> Operator:
    A, B, _, _ = plant.wrapped
    if plant.space.invariant:
        if (gain := _site_gain(A[0], B[0], shift, every, plant.discrete)) is None:
            raise _unstabilizable([0])
        return pointwise(gain)
    known: dict[tuple[bytes, bytes], Array | None] = {}
    pieces = []
    stuck = []
    for site in np.unique(plant.states.layout).tolist():
        x = plant.states.at(site)
        u = plant.inputs.at(site)
        a = cut(A, x[None], x[None])[0]
        b = cut(B, x[None], u[None])[0]
        key = a.tobytes(), b.tobytes()
        if key not in known:
            known[key] = _site_gain(a, b, shift, every, plant.discrete)
        if (gain := known[key]) is None:
            stuck.append(site)
        else:
            pieces.append((gain, u, x))
    if stuck:
        raise _unstabilizable(stuck)
    return scatter(pieces, B.shape[::-1])


def _site_gain(A: Array, B: Array, shift: float, every: bool, discrete: bool) -> Array | None:
    if not (every or is_canonical(A, B, shift)) and all_stable(A[None], discrete):
        return np.zeros(B.T.shape)
    G = nilpotent_gain(add_diagonal(A, shift), B)
    return G if all_stable((A + B @ G)[None], discrete) else None


def _unstabilizable(sites: list[int]) -> InfeasibleError:
    return InfeasibleError(
        f"site {sites[0]} of sys has a mode that cannot be stabilized, or only by a gain that "
        "round-off spoils; add an input that moves it, or pass a gain",
        sites,
    )
