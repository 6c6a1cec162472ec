"""Stability and cost of a sparse loop of any size, exact where that is cheap."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays.factors import diagonal_scale, scaled_root
from ..arrays.sparsity import Sparse, components, cut
from ..arrays.stacks import Array, slices
from ..equations.lyapunov import output_power
from ..equations.stability import all_stable
from .adi import Pole, Undecided, iterate

# Up to this many states, dense methods are the quickest.
DENSE_STATES = 1000
# Where the sparse test cannot decide, a dense one is tried up to this size.
_FALLBACK_STATES = 10_000
# The cost is exact while the states times the disturbances stay below this.
_EXACT_ENTRIES = 2_000_000
# Random starts of an estimate. A larger loop averages over more sites, and needs fewer.
_STARTS, _FEWER_STARTS, _VERY_LARGE = 32, 12, 30_000
# How far the starts must shrink. The cost that is left is about the square of that.
_EXACT, _ESTIMATED = 1e-8, 1e-4


class Performance(NamedTuple):
    """A loop's stability, its cost, and the cost's standard error, which is 0 if it is exact."""

    stable: bool
    cost: float = np.inf
    error: float = 0.0

    def over(self, sites: float) -> "Performance":
        return Performance(self.stable, self.cost / sites, self.error / sites)


def sparse_stable(F: Sparse, discrete: bool) -> bool:
    """Judge each group of states that feed back on each other."""
    for members in components(F, "strong"):
        if members.shape[1] <= DENSE_STATES:
            if not all_stable(cut(F, members, members), discrete):
                return False
        elif not all(_group_stable(F[group][:, group], discrete) for group in members):
            return False
    return True


def unstable_pole(F: Sparse, discrete: bool) -> Pole | None:
    outcome = iterate(F, discrete, np.zeros((F.shape[0], 0)), lambda v: np.zeros(0), 1.0)
    return outcome if isinstance(outcome, Pole) else None


def sparse_performance(
    F: Sparse, B: Sparse, C: Sparse, W: Sparse, discrete: bool, *, exact: bool = False
) -> Performance:
    """Judge ``z' = F z + B w``, whose cost is the mean of ``(C z)' W (C z)``."""
    n = F.shape[0]
    B = B[:, np.unique(B.indices)]

    def dense() -> Performance:
        if not sparse_stable(F, discrete):
            return Performance(False)
        A, drive, Q = (M.toarray()[None] for M in (F, B, C.T @ W @ C))
        return Performance(True, float(output_power(A, drive, Q, discrete)[0]))

    def price(v: Array) -> Array:
        seen = C @ v
        return (seen.conj() * (W @ seen)).real.sum(axis=0)

    if n <= DENSE_STATES:
        return dense()
    if exact or n * B.shape[1] <= _EXACT_ENTRIES:
        runs = list(slices(B.shape[1], n, 4 * _EXACT_ENTRIES)) or [slice(0)]
        return _sum(F, discrete, (B[:, run].toarray() for run in runs), price, dense)
    return _estimate(F, discrete, B @ _signs(B.shape[1], n), price, dense)


def covariance_performance(F: Sparse, S: Sparse, Q: Sparse) -> Performance:
    """Judge ``z+ = F z + v``, where v has the covariance S and the cost is ``z' Q z``."""
    n = F.shape[0]
    scale = diagonal_scale(S.diagonal())[:, None]

    def dense() -> Performance:
        root = sparse.csr_array(scaled_root(S.toarray()))
        stable = sparse_stable(F, True)
        A, drive, view = (M.toarray()[None] for M in (F, root, Q))
        cost = output_power(A, drive, view, True)[0] if stable else np.inf
        return Performance(stable, float(cost))

    def price(v: Array) -> Array:
        first, second = np.split(v, 2, axis=1)
        return (first.conj() * (Q @ second)).real.sum(axis=0)

    signs = _signs(n, n) * (S.diagonal() > 0)[:, None]
    return _estimate(F, True, np.hstack([scale * signs, S @ (signs / scale)]), price, dense)


def _signs(size: int, states: int) -> Array:
    count = _FEWER_STARTS if states > _VERY_LARGE else _STARTS
    return np.random.default_rng(1).choice([-1.0, 1.0], (size, count))


def _sum(
    F: Sparse,
    discrete: bool,
    runs: Iterable[Array],
    price: Callable[[Array], Array],
    dense: Callable[[], Performance],
) -> Performance:
    total = 0.0
    for starts in runs:
        costs = _follow(F, discrete, starts, price, _EXACT, dense)
        if isinstance(costs, Performance):
            return costs
        total += float(costs.sum())
    return Performance(True, total)


def _estimate(
    F: Sparse,
    discrete: bool,
    starts: Array,
    price: Callable[[Array], Array],
    dense: Callable[[], Performance],
) -> Performance:
    costs = _follow(F, discrete, starts, price, _ESTIMATED, dense)
    if isinstance(costs, Performance):
        return costs
    mean = float(costs.mean())
    spread = float(costs.std(ddof=1) / np.sqrt(len(costs)))
    return Performance(True, mean, max(spread, 1e-6 * mean))


def _follow(
    F: Sparse,
    discrete: bool,
    starts: Array,
    price: Callable[[Array], Array],
    tolerance: float,
    dense: Callable[[], Performance],
) -> Array | Performance:
    """Return the cost of each start, or the final word."""
    # Small groups are judged exactly, however far from normal their chain is.
    small = all(members.shape[1] <= DENSE_STATES for members in components(F, "strong"))
    if small and not sparse_stable(F, discrete):
        return Performance(False)
    try:
        outcome = iterate(F, discrete, starts, price, tolerance)
        if small and isinstance(outcome, Pole):
            raise Undecided(
                "the loop is stable, but amplifies a disturbance so much on its way from site to "
                "site that its cost cannot be computed; check a smaller part of the network"
            )
    except Undecided:
        if F.shape[0] > _FALLBACK_STATES:
            raise
        return dense()
    return Performance(False) if isinstance(outcome, Pole) else outcome


def _group_stable(F: Sparse, discrete: bool) -> bool:
    try:
        return unstable_pole(F, discrete) is None
    except Undecided:
        if F.shape[0] > _FALLBACK_STATES:
            raise
        return all_stable(F.toarray()[None], discrete)
