"""Optimal consensus costs that are known in closed form."""

from __future__ import annotations

import math

import numpy as np

from .._arguments import count, positive
from .._spaces.lattices.lattice import Lattice
from .._types import SitesLike

_METRICS = ("local_error", "deviation_from_average")


def consensus_cost(
    band: int, gamma: float = 1, *, metric: str = "local_error", sites: SitesLike = np.inf
) -> float:
    """Return the least cost per site for ``dx/dt = u + w`` and ``z = (C x, gamma u)``.

    Parameters
    ----------
    band : int
        The band. If it covers the ring, the result is the centralized infimum.
    gamma : float, optional
        The positive weight on the input.
    metric : {"local_error", "deviation_from_average"}, optional
        The kernel C.
    sites : int, optional
        The size of the ring; by default the infinite line.

    See Also
    --------
    localized_lqr

    Examples
    --------
    >>> round(cs.consensus_cost(1), 5)
    1.30656
    >>> round(cs.consensus_cost(1, metric="deviation_from_average", sites=21), 5)
    0.97527
    """
    M = count(band, "band")
    gamma = positive(gamma, "gamma")
    ring = Lattice.parse(sites)
    if ring.ndim > 1:
        raise ValueError("sites has several axes, where no closed form is known; use localized_lqr")
    if metric not in _METRICS:
        raise ValueError(f"metric is {metric!r}; pass one of {_METRICS}")
    N = ring.count
    width = min(2 * M + 1, N)
    if metric == "deviation_from_average":
        return gamma * (width - 1 + math.sqrt(1 - width / N)) / width
    if width == N:
        return gamma * 2 / (N * math.tan(math.pi / (2 * N))) * (N > 1)
    return gamma / ((M + 1) * math.sin(math.pi / (4 * (M + 1))))
