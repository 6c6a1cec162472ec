"""Choosing the band."""

from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .. import _drawing
from .._arguments import band_pair, count, is_scalar
from .._errors import InfeasibleError
from .._numerics.stacks import Array
from .._systems.lattice import Lattice
from .centralized import unconstrained_cost
from .optimum import explain, is_infeasible, require_accurate
from .problem import Problem, lqr_problem
from .tasks import Runner
from .windows import judge, optima

__all__ = ["BandSweep", "band_sweep", "smallest_band"]

# A plot of a larger network leaves out the centralized cost, which would take minutes.
_QUICK_STATES = 2000


class BandSweep:
    """The optimal cost at several bands, as `band_sweep` returns it.

    Attributes
    ----------
    bands : numpy.ndarray
        The bands, with two columns if any was a pair.
    costs : numpy.ndarray
        The infimum at each band, attained or not; ``inf`` where the band is infeasible.

    Examples
    --------
    >>> sweep = cs.band_sweep(cs.models.diffusion(21), 1, 1, bands=range(3))
    >>> sweep.costs.round(4)
    array([   inf, 0.6458, 0.3895])
    >>> plot = sweep.plot()
    """

    bands: Array
    costs: Array
    _problem: Problem

    def __init__(self) -> None:
        raise TypeError("a BandSweep comes from band_sweep")

    @cached_property
    def centralized(self) -> float:
        """The infimum with no band, computed on first use; ``inf`` if nothing stabilizes."""
        try:
            return unconstrained_cost(self._problem)
        except InfeasibleError:
            return np.inf

    def plot(self, ax: Any = None, **kwargs: Any) -> ct.ControlPlot:
        """Plot the cost against the band; keywords style the line.

        The centralized cost is drawn too, unless it is yet to be computed for a network of more
        than 2,000 states.
        """
        ax = _drawing.axes(ax)
        paired = self.bands.ndim == 2
        places = np.arange(len(self.bands)) if paired else self.bands
        feasible = np.isfinite(self.costs)
        style = {"marker": "o", "markersize": 4, "label": "localized", **kwargs}
        lines = ax.plot(places[feasible], self.costs[feasible], **style)
        plant = self._problem.plant
        quick = isinstance(plant._space, Lattice) or plant._states.size <= _QUICK_STATES
        if (quick or "centralized" in vars(self)) and self.centralized < np.inf:
            lines.append(ax.axhline(self.centralized, color="C3", ls="--", label="centralized"))
        if not feasible.all():
            marks = places[~feasible], np.full((~feasible).sum(), 0.96)
            top = {"transform": ax.get_xaxis_transform(), "label": "infeasible"}
            lines += ax.plot(*marks, "x", color="0.3", **top)
        if paired:
            ax.set_xticks(places, [f"({x}, {u})" for x, u in self.bands])
        else:
            _drawing.integer_ticks(ax.xaxis)
        ax.legend()
        return _drawing.finish(ax, lines, "Band [hops]", "Cost per site")

    def __repr__(self) -> str:
        rows = zip(self.bands.tolist(), self.costs, strict=True)
        return "\n".join(["    band  cost", *(f"{band!s:>8}  {cost:.10g}" for band, cost in rows)])

    def __getstate__(self) -> dict[str, Any]:
        problem = self._problem.stored()
        return {"format": 1, "bands": self.bands, "costs": self.costs, "problem": problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.bands, self.costs = state["bands"], state["costs"]
        self._problem = Problem(**state["problem"])


def band_sweep(
    sys: Any,
    Q: Any,
    R: Any,
    N: Any = None,
    *,
    bands: Any,
    B1: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> BandSweep:
    """Compute the optimal cost for each of several bands.

    Parameters
    ----------
    sys, Q, R, N, B1, workers, executor, progress
        As for `localized_lqr`.
    bands : iterable of int or of (int, int)
        The bands to try.

    Returns
    -------
    BandSweep

    Examples
    --------
    >>> cs.band_sweep(cs.models.consensus(), cs.laplacian(), 1, bands=[0, 1, 2])
        band  cost
           0  1.414213562
           1  1.306562965
           2  1.287901102
    """
    runner, problem = Runner.parse(workers, executor, progress), lqr_problem(sys, Q, R, N, B1)
    if isinstance(bands, np.ndarray) and (bands.ndim != 2 or len(bands) == 1):
        bands = np.asarray(bands).ravel()
    given = list(bands) if np.iterable(bands) else []
    if not given:
        raise ValueError(f"bands is {bands!r}; list at least one band, as in bands=range(5)")
    pairs = [band_pair(band, "each of bands") for band in given]
    sweep = BandSweep.__new__(BandSweep)
    sweep.bands = np.array(pairs)[:, 0] if all(map(is_scalar, given)) else np.array(pairs)
    sweep.costs = np.array([optimum.infimum() for optimum in optima(problem, pairs, runner)])
    sweep._problem = problem
    return sweep


def smallest_band(
    sys: Any,
    *,
    max_band: int = 20,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> int:
    """Return the smallest band that a stable closed loop fits. The weights play no part.

    Parameters
    ----------
    sys, workers, executor, progress
        As for `localized_lqr`.
    max_band : int, optional
        Where the search gives up.

    Raises
    ------
    InfeasibleError
        If no band up to `max_band` is feasible.

    Examples
    --------
    >>> cs.smallest_band(cs.models.diffusion())
    1
    """
    runner, problem = Runner.parse(workers, executor, progress), lqr_problem(sys, 1, 1, None, None)
    space = problem.space
    sites = np.arange(1 if isinstance(space, Lattice) else space.count)
    for hops in range(count(max_band, "max_band") + 1):
        verdicts, grows = judge(problem, hops, sites, runner)
        failed = np.flatnonzero(is_infeasible(verdicts))
        if len(failed) == 0:
            require_accurate(verdicts)
            return hops
        if not grows:
            raise InfeasibleError(f"no band is feasible: {explain(verdicts, 'add')}", failed)
        sites = np.flatnonzero(verdicts)
    cause = explain(verdicts, "raise max_band, or add")
    raise InfeasibleError(f"no band up to max_band={max_band} is feasible: {cause}", failed)
