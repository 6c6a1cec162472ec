"""Optimal controllers under a band."""

from functools import cached_property
from typing import Any

import numpy as np

from .._arguments import band_pair, is_scalar
from .._numerics.stacks import Array
from .._systems.banded import BandedTF, as_banded
from .._systems.invariant import SpatiallyInvariantSystem
from .._systems.lattice import Lattice
from .._systems.network import NetworkSystem, row_sites
from .._systems.operators import Operators, part, zeros
from .._systems.signals import Signals
from .parameterization import explicit_parameterization
from .problem import Problem, h2_problem, lqr_problem
from .subcontrollers import StructuredRealization
from .tasks import Runner
from .windows import optima

__all__ = ["LocalizedDesign", "localized_h2syn", "localized_lqr"]


class LocalizedDesign:
    """An optimal design, as `localized_lqr` and `localized_h2syn` return it.

    The closed loops and the controller are built when they are first asked for.

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(21), cs.laplacian(), 1, band=1)
    >>> print(design)
    LocalizedDesign on a ring of 21 sites, in continuous time
      plant: 1 states and 1 inputs per site
      band:  1
      cost:  1.306562965 per site (squared H2 norm)
    >>> design.phi_x.band
    1
    """

    def __init__(self) -> None:
        raise TypeError("a LocalizedDesign comes from localized_lqr or localized_h2syn")

    def _solve(self, problem: Problem, band: Any, runner: Runner) -> "LocalizedDesign":
        pair = band_pair(band)
        self._problem, self._band = problem, pair[0] if is_scalar(band) else pair
        (self._optimum,) = optima(problem, [pair], runner)
        self._optimum.require_attained(self._band)
        self._realizations: dict[float, StructuredRealization] = {}
        return self

    @property
    def cost(self) -> float:
        """The squared H2 norm per site; on a network, the mean over the sites."""
        return self._optimum.infimum()

    @property
    def site_costs(self) -> Array:
        """The cost of each site's disturbance. Their mean is `cost`."""
        space = self._problem.space
        space.require_finite("a list of every site's cost")
        return np.broadcast_to(self._optimum.costs, space.count).copy()

    @property
    def band(self) -> Any:
        """The band, or the pair of bands, as it was given."""
        return self._band

    @cached_property
    def phi_x(self) -> Any:
        """The closed loop from a disturbance on the states to the states."""
        states = self._problem.plant._states
        return self._part(slice(states.size), states)

    @cached_property
    def phi_u(self) -> Any:
        """The closed loop from a disturbance on the states to the inputs."""
        plant = self._problem.plant
        return self._part(slice(plant._states.size, None), plant._inputs)

    @cached_property
    def closed_loop(self) -> Any:
        """The closed loop from w to z. After `localized_lqr`, z is a square root of the cost."""
        (A, B, C, _), states = self._loops
        plant, space = self._problem.plant, self._problem.space
        output, B1 = self._problem.factor(), self._problem.B1
        operators = Operators(A, B @ B1, output @ C, zeros(space, output.shape[0], B1.shape[1]))
        w = self._problem.disturbances
        if isinstance(space, Lattice):
            signals = states, w, Signals(space, output.shape[0], "z")
            return as_banded(SpatiallyInvariantSystem._build(operators, signals, plant.dt))
        z = Signals(space, row_sites(output, plant._states.joined(plant._inputs).layout), "z")
        return NetworkSystem._build(operators, (states, w, z), plant.dt)

    @cached_property
    def controller(self) -> Any:
        """The controller ``u = K x``: all of `structured_realization`, assembled."""
        return self._realization(1.0).controller

    @cached_property
    def theta(self) -> Any:
        """The optimal parameter for ``explicit_parameterization(sys)`` with its defaults."""
        return explicit_parameterization(self._problem.plant).theta(self.phi_x, self.phi_u)

    def __repr__(self) -> str:
        return f"<LocalizedDesign on {self._problem.space}: band={self.band}, cost={self.cost:.6g}>"

    def __str__(self) -> str:
        plant, costs = self._problem.plant, self._optimum.costs
        timing = f"discrete time (dt={plant.dt})" if plant.dt else "continuous time"
        each = " per site" * isinstance(plant._space, Lattice)
        lines = [
            f"LocalizedDesign on {plant._space}, in {timing}",
            f"  plant: {plant._states.size:,} states and {plant._inputs.size:,} inputs{each}",
            f"  band:  {self.band}",
            f"  cost:  {self.cost:.10g} per site (squared H2 norm)",
        ]
        if len(costs) > 1:
            lines.append(f"  worst: {costs.max():.10g} at site {costs.argmax()}")
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "band": self._band, "problem": self._problem.stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._solve(Problem(**state["problem"]), state["band"], Runner())

    @cached_property
    def _loops(self) -> tuple[Operators, Signals]:
        return self._optimum.loops.system()

    def _realization(self, p: float) -> StructuredRealization:
        if p not in self._realizations:
            self._realizations[p] = StructuredRealization._build(
                self._optimum.loops, p, self._problem
            )
        return self._realizations[p]

    def _part(self, rows: slice, outputs: Signals) -> Any:
        (A, B, C, D), states = self._loops
        plant, everything = self._problem.plant, slice(None)
        operators = Operators(A, B, part(C, rows, everything), part(D, rows, everything))
        kind = BandedTF if isinstance(plant._space, Lattice) else NetworkSystem
        return kind._build(operators, (states, plant._states.called("w"), outputs), plant.dt)


def localized_lqr(
    sys: Any,
    Q: Any,
    R: Any,
    N: Any = None,
    *,
    band: Any,
    B1: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> LocalizedDesign:
    """Design the optimal state feedback that keeps each disturbance within a band.

    For the plant ``dx/dt = A x + B u + B1 w``, or its discrete-time form, with unit white
    noise w, minimize the mean of ``x'Qx + u'Ru + 2x'Nu`` per site over all stabilizing
    controllers whose closed loops span at most `band` hops. The optimum is exact.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem or NetworkSystem
        The plant. Only its A and B are read.
    Q, R, N : Kernel, array_like or float
        The weights, as in `control.lqr`: kernels on a lattice, and dense or sparse matrices on
        a network. A number is that multiple of the identity. R may be singular in discrete time.
    band : int or (int, int)
        The hops that a disturbance may travel, or those for the states and for the inputs.
    B1 : Kernel, array_like or float, optional
        How the disturbance enters. The default is the identity.
    workers : int, optional
        The number of processes that solve windows; -1 takes every core.
    executor : concurrent.futures.Executor, optional
        Solves the windows in place of `workers`. A Dask client serves too.
    progress : bool, optional
        Show a progress bar, which needs tqdm.

    Returns
    -------
    LocalizedDesign

    Raises
    ------
    InfeasibleError
        If no stable closed loop fits the band.
    NoOptimumError
        If no stabilizing controller attains the infimum.

    Examples
    --------
    >>> spacing = cs.local_error([1, 0])
    >>> plant = cs.models.platoon(71)
    >>> design = cs.localized_lqr(plant, spacing.T @ spacing, 9, band=3, B1=[[0], [1]])
    >>> round(design.cost, 6)
    8.026111
    """
    runner = Runner.parse(workers, executor, progress)
    design = LocalizedDesign.__new__(LocalizedDesign)
    return design._solve(lqr_problem(sys, Q, R, N, B1), band, runner)


def localized_h2syn(
    sys: Any,
    C1: Any,
    D12: Any,
    *,
    band: Any,
    B1: Any = None,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
) -> LocalizedDesign:
    """Minimize the H2 norm from w to ``z = C1 x + D12 u`` under a band.

    Parameters
    ----------
    sys : SpatiallyInvariantSystem or NetworkSystem
        The plant. Only its A and B are read.
    C1, D12 : Kernel, array_like or float
        The output, which may have cross terms. In continuous time D12 needs full column rank.
    band, B1, workers, executor, progress
        As for `localized_lqr`, which also lists the errors.

    Returns
    -------
    LocalizedDesign

    Examples
    --------
    >>> C1, D12 = cs.local_error([[1], [0]]), [[0], [1]]
    >>> design = cs.localized_h2syn(cs.models.consensus(), C1, D12, band=2)
    >>> round(design.cost, 5), round(cs.h2_per_site(design.closed_loop) ** 2, 5)
    (1.2879, 1.2879)
    """
    runner = Runner.parse(workers, executor, progress)
    design = LocalizedDesign.__new__(LocalizedDesign)
    return design._solve(h2_problem(sys, C1, D12, B1), band, runner)
