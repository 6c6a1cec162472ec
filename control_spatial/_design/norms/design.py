"""Localized designs for the H-infinity and L1 norms."""

from dataclasses import replace

import numpy as np

from ..._arguments import band_pair, positive
from ..._errors import warn
from ..._spaces.operators import block
from ..._spaces.space import OperatorLike
from ..._systems.conversion import System
from ..._types import BandLike
from ..._windows.locality import Locality
from ..._windows.problem import Problem, h2_problem, lqr_problem, read_output, read_plant
from ..._windows.tasks import Runner
from ..._windows.windows import windows_of
from ..localized import Localized, LocalizedDesign, solve_localized
from .expansion import Expansion
from .hinf import HinfProgram
from .l1 import L1Program
from .program import Candidate, Program, SolverFailure, loop_of

# The states of a network or of one lattice site, and those of one window.
_HINF_STATES, _L1_STATES, _WINDOW_STATES = 100, 2000, 100


def localized_hinfsyn(
    sys: System,
    C1: OperatorLike,
    D12: OperatorLike,
    *,
    band: BandLike,
    B1: OperatorLike | None = None,
    gamma: float | None = None,
    Q: OperatorLike | None = None,
    R: OperatorLike | None = None,
    tol: float = 1e-3,
) -> LocalizedDesign:
    """Minimize the H-infinity norm from w to ``z = C1 x + D12 u`` under a band.

    Stability and the band are exact, and so is the result's ``norm``, which is computed from its
    closed loop. The optimum is approximate: the order of theta is doubled until the result settles.
    Among designs of nearly equal norm, one of low H2 cost is taken.

    Parameters
    ----------
    sys, C1, D12, band, B1
        As for `localized_h2syn`. A network may have 100 states, and so may a window.
    gamma : float, optional
        Minimize the H2 cost instead, among the designs whose norm is at most `gamma`.
    Q, R : Kernel, array_like or float, optional
        The weights of that cost, as for `localized_lqr`. By default it is that of z.
    tol : float, optional
        The relative change at which the result has settled. If it does not, there is a warning.

    Returns
    -------
    LocalizedDesign

    Raises
    ------
    InfeasibleError
        If no stable closed loop fits the band.
    ValueError
        If `gamma` was not reached, with the least norm that was found, or if the solver fails.

    See Also
    --------
    localized_l1syn, localized_h2syn, hinf_norm

    Examples
    --------
    >>> plant = cs.SpatiallyInvariantSystem({0: 0.6, 1: 0.2, -1: 0.2}, 1, sites=11, dt=True)
    >>> round(cs.localized_hinfsyn(plant, [[1], [0]], [[0], [2]], band=1).norm, 2)
    2.24
    """
    problem = _pose(sys, C1, D12, B1, Q, R, band, _HINF_STATES)
    return LocalizedDesign(_search(HinfProgram, problem, band, gamma, tol))


def localized_l1syn(
    sys: System,
    C1: OperatorLike,
    D12: OperatorLike,
    *,
    band: BandLike,
    B1: OperatorLike | None = None,
    gamma: float | None = None,
    Q: OperatorLike | None = None,
    R: OperatorLike | None = None,
    tol: float = 1e-3,
) -> LocalizedDesign:
    """Minimize the peak-to-peak gain from w to ``z = C1 x + D12 u``, in discrete time.

    That is the largest ``|z|`` of any row, for any w whose entries stay within one. Divide each row
    of z by its limit and pass ``gamma=1``, and no such disturbance breaks a limit. The optimum is
    approximate, as for `localized_hinfsyn`. A network may have 2,000 states.

    Parameters
    ----------
    sys, C1, D12, band, B1, gamma, Q, R, tol
        As for `localized_hinfsyn`.

    Returns
    -------
    LocalizedDesign

    See Also
    --------
    localized_hinfsyn

    Examples
    --------
    >>> plant = cs.models.consensus(11, dt=True)
    >>> round(cs.localized_l1syn(plant, [[1], [0]], [[0], [1]], band=1).norm, 4)
    1.0
    """
    if not read_plant(sys).discrete:
        raise ValueError(
            "sys is continuous, and the L1 design needs discrete time; pass sys.sample(Ts)"
        )
    problem = _pose(sys, C1, D12, B1, Q, R, band, _L1_STATES)
    return LocalizedDesign(_search(L1Program, problem, band, gamma, tol))


def _pose(
    sys: System,
    C1: OperatorLike,
    D12: OperatorLike,
    B1: OperatorLike | None,
    Q: OperatorLike | None,
    R: OperatorLike | None,
    band: BandLike,
    limit: int,
) -> Problem:
    plant = read_plant(sys)
    if plant.states.size > limit:
        raise ValueError(
            f"sys has {plant.states.size:,} states, and the limit for this norm is {limit:,}; "
            "design for a part of it or for a lattice, or use localized_h2syn"
        )
    if Q is None and R is None:
        problem = h2_problem(sys, C1, D12, B1)
    else:
        C, D = read_output(C1, D12, plant)
        weights = C.T @ C if Q is None else Q, D.T @ D if R is None else R
        problem = replace(lqr_problem(sys, *weights, None, B1), output=block([[C, D]]))
    windows = windows_of(problem, Locality(*band_pair(band)))
    size = max(
        int((windows.members(batch).rows[0] < plant.states.size).sum())
        for batch in windows.batches(np.arange(plant.space.cells))
    )
    if size > _WINDOW_STATES:
        raise ValueError(
            f"band={band} makes a window with {size:,} states, and the limit for this norm is "
            f"{_WINDOW_STATES}; narrow the band"
        )
    return problem


def _search(
    kind: type[Program],
    problem: Problem,
    band: BandLike,
    gamma: float | None,
    tol: float,
) -> Localized:
    bound, tolerance = None if gamma is None else positive(gamma, "gamma"), positive(tol, "tol")
    base = solve_localized(problem, band, Runner())
    start = kind.measure(loop_of(base))
    designs = [replace(base, norm=(kind.name, start))]
    if start > (bound or 0) and len((expansion := Expansion(base, Runner())).free):
        designs.append(_raise_order(kind(expansion, start, tolerance), bound))
    norms = [design.norm[1] for design in designs if design.norm]
    if bound is None:
        return designs[int(np.argmin(norms))]
    if min(norms) > bound:
        raise ValueError(
            f"gamma={bound:g} was not reached: the least {kind.name} norm found at band={band} is "
            f"{min(norms):.7g}; raise gamma above that, or widen the band"
        )
    return min(
        (design for design, norm in zip(designs, norms, strict=True) if norm <= bound),
        key=lambda design: design.costs.mean(),
    )


def _raise_order(program: Program, bound: float | None) -> Localized:
    """Double the order until the norm, or under a bound that is met the cost, has settled."""
    best, met, change, before = None, False, np.inf, np.inf
    for order in [program.orders[0], *filter(program.fits, program.orders[1:])]:
        found, reached = _best_of_order(program, order, bound)
        change, before = np.inf, change
        if best and reached == met:
            change = (
                abs(found.cost - best.cost) / (1 + found.cost)
                if met
                else abs(best.norm / found.norm - 1)
            )
        best, met = found, reached
        # Changes that shrink fast bound the next one, which saves the largest program.
        if change <= program.tolerance or (
            change < before / 4 < np.inf and change**2 <= program.tolerance * before / 2
        ):
            break
    else:
        warn(
            f"the {program.name} design had not settled to tol={program.tolerance:g} at the "
            f"highest order, {order}, where it changed by {change:.1e}; its norm is right, but a "
            "better design may exist"
        )
    assert best is not None
    return program.finish(best, bound if met else None)


def _best_of_order(program: Program, order: int, bound: float | None) -> tuple[Candidate, bool]:
    """Return the best candidate under the bound and true, or that of least norm and false."""
    failure = None
    try:
        if bound and (found := program.solve(order, bound)):
            return found, True
    except SolverFailure as error:
        # A solver may stall on a bound that is out of reach, which the least norm then shows.
        failure = error
    least = program.solve(order, None)
    assert least is not None
    if failure and bound and least.norm < bound * (1 - program.tolerance):
        raise failure
    return least, False
