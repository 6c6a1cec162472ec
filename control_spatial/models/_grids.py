"""Power grids."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import (
    dense_matrix,
    integers,
    is_scalar,
    is_table,
    number,
    positive,
    real_array,
    require_shape,
)
from .._errors import warn
from .._numerics.arrays.stacks import Array
from .._spaces.graph import Graph
from .._systems.network import NetworkSystem
from ._parts import from_triplets, fully_measured, per_site

_RENUMBER = "renumber the buses from 0 without gaps (power_grid does so)"
# Columns of the MATPOWER case format, counted from 0.
_BUS_NUMBER, _BUS_TYPE, _ISOLATED = 0, 1, 4
_GEN_BUS, _GEN_STATUS, _PMAX = 0, 7, 8
_REACTANCE, _TAP, _BRANCH_STATUS = 3, 8, 10


def swing(
    lines: ArrayLike,
    inertias: ArrayLike,
    dampings: ArrayLike,
    actuated: ArrayLike | None = None,
    **kwargs: Any,
) -> NetworkSystem:
    """Return the linearized swing equations of a power grid.

    Bus i obeys ``m dw/dt = -d w - sum_j b[i, j] (a[i] - a[j]) + u``, where its state is the angle
    a and the frequency ``w = da/dt``. A bus without inertia has the angle alone.

    Parameters
    ----------
    lines : array_like
        One row ``(bus, bus, susceptance)`` for each line, with buses counted from 0. Parallel
        lines add up. Messages travel along the lines.
    inertias, dampings : float or array_like
        The coefficients m and d of each bus.
    actuated : array_like of int or bool, optional
        The buses that have an input; by default all.
    **kwargs
        The naming keywords of `.NetworkSystem`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    power_grid

    Examples
    --------
    >>> cs.models.swing([(0, 1, 4.0)], inertias=[2, 0], dampings=1, actuated=[0]).A
    array([[ 0. ,  1. ,  0. ],
           [-2. , -0.5,  2. ],
           [ 4. ,  0. , -4. ]])
    """
    table = dense_matrix(lines, "lines")
    require_shape(table.shape, (None, 3), "lines", "a row (bus, bus, susceptance) each")
    ends = integers(table[:, :2], "a bus of lines")
    sizes = [real_array(v, k).size for k, v in (("inertias", inertias), ("dampings", dampings))]
    count = max(sizes) if max(sizes) > 1 else min(int(ends.max(initial=0)), ends.size) + 1
    if max(sizes) <= 1 and len(ends) and ends.min() > 1:
        raise ValueError(f"lines starts at bus {ends.min()}; {_RENUMBER}")
    _require_buses(ends, "lines", count, listed=max(sizes) > 1)
    if max(sizes) <= 1 and len(ends) and len(idle := np.setdiff1d(np.arange(count), ends)):
        warn(
            f"lines skips {len(idle):,} of the buses up to {count - 1}, first bus {idle[0]}, so "
            f"each becomes a site with no line; {_RENUMBER}, or list inertias for every bus"
        )
    inertia = per_site(inertias, "inertias", count)
    damping = per_site(dampings, "dampings", count)
    heavy = inertia > 0
    driven = _actuated(actuated, count)
    leading = np.where(heavy, inertia, damping)
    if not leading.all():
        raise ValueError(
            f"inertias and dampings are both zero at bus {leading.argmin()}, which leaves it "
            "without dynamics; give it one of them"
        )
    orders = 1 + heavy
    angle = np.cumsum(orders) - orders
    balance = angle + heavy
    n = orders.sum()
    here = ends.T.ravel()
    there = ends[:, ::-1].T.ravel()
    flow = np.tile(table[:, 2], 2)
    A = from_triplets(
        (n, n),
        (angle[heavy], balance[heavy], np.ones(heavy.sum())),
        (balance[heavy], balance[heavy], -(damping / leading)[heavy]),
        (balance[here], angle[here], -flow / leading[here]),
        (balance[here], angle[there], flow / leading[here]),
    )
    B = from_triplets(
        (n, len(driven)), (balance[driven], np.arange(len(driven)), 1 / leading[driven])
    )
    sites = {"state_sites": np.repeat(np.arange(count), orders), "input_sites": driven}
    graph = kwargs.pop("graph", from_triplets((count, count), (here, there, np.abs(flow))))
    return fully_measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)


def _actuated(actuated: ArrayLike | None, count: int) -> Array:
    if actuated is None:
        return np.arange(count)
    if np.asarray(actuated).dtype == bool:
        return np.flatnonzero(per_site(actuated, "actuated", count))
    buses = integers(actuated, "actuated").ravel()
    _require_buses(buses, "actuated", count)
    if len(np.unique(buses)) < len(buses):
        raise ValueError("actuated lists a bus twice; list each once, or pass a mask of bools")
    return np.sort(buses)


def _require_buses(buses: Array, name: str, count: int, listed: bool = True) -> None:
    if buses.size and buses.min() >= 1 and (buses.max() == count or not listed):
        raise ValueError(f"{name} looks 1-based; subtract 1, since buses are counted from 0")
    if len(wrong := buses[(buses < 0) | (buses >= count)]):
        raise ValueError(f"{name} holds bus {wrong[0]}, which is out of range; {_RENUMBER}")


def power_grid(
    case: Mapping[str, ArrayLike],
    inertias: ArrayLike | None = None,
    dampings: ArrayLike = 0.1,
    actuated: Literal["generators", "all"] = "generators",
    *,
    inertia_constant: float = 5,
    frequency: float = 60,
    **kwargs: Any,
) -> NetworkSystem:
    """Return the `swing` equations of a PYPOWER or MATPOWER case.

    A case holds no dynamics, so the inertias and dampings are assumptions. Losses are ignored,
    voltages are flat, and a line's susceptance is one over its reactance times its tap ratio.
    Branches and generators that are out of service are left out, and so are buses of the type
    *isolated*. The other buses are the sites, in the case's order; ``nodes`` lists their numbers.

    Parameters
    ----------
    case : dict
        The tables ``bus``, ``gen`` and ``branch``, and ``baseMVA``.
    inertias : float or array_like, optional
        One for each row of ``bus``, or one for every bus that has a generator. By default
        ``2 H S / (2 pi f)``, where PMAX only stands in for the rating S. A generator whose PMAX
        is zero or negative adds none, and an infinite PMAX counts as the median of the others.
    dampings : float or array_like, optional
        One for each row of ``bus``, or one for all.
    actuated : {"generators", "all"}, optional
        The buses that have an input.
    inertia_constant, frequency : float, optional
        H in seconds and f in hertz.
    **kwargs
        The naming keywords of `.NetworkSystem`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    swing

    Examples
    --------
    >>> from pypower.case300 import case300
    >>> grid = cs.models.power_grid(case300())
    >>> grid.sites, grid.ninputs, grid.nodes.index(9533)
    (300, 69, 299)
    """
    if not isinstance(actuated, str) or actuated not in ("generators", "all"):
        raise ValueError(f"actuated is {actuated!r}; pass 'generators' or 'all', or see swing")
    bus, gen, branch = (
        _table(case, name, last)
        for name, last in (("bus", _BUS_TYPE), ("gen", _PMAX), ("branch", _BRANCH_STATUS))
    )
    if "baseMVA" not in case:
        raise ValueError("case has no 'baseMVA'; add the base power, such as 100")
    numbers = integers(bus[:, _BUS_NUMBER], "case['bus']")
    live = bus[:, _BUS_TYPE] != _ISOLATED
    if len(np.unique(numbers)) < len(numbers) or not live.any():
        raise ValueError("case['bus'] repeats a bus or has none in service; list each bus once")
    gen = gen[gen[:, _GEN_STATUS] > 0]
    branch = branch[branch[:, _BRANCH_STATUS] > 0]
    machines = _rows(numbers, gen[:, _GEN_BUS], "gen")
    ends = _rows(numbers, branch[:, :2], "branch")
    joined = live[ends].all(axis=1) & (ends[:, 0] != ends[:, 1])
    branch = branch[joined]
    ends = ends[joined]
    reactances = real_array(
        branch[:, _REACTANCE] * np.where(branch[:, _TAP] == 0, 1, branch[:, _TAP]), "case['branch']"
    )
    if not reactances.all():
        first, second = numbers[ends[np.abs(reactances).argmin()]]
        raise ValueError(
            f"case['branch'] has no reactance between buses {first} and {second}; give it a small "
            "one, or merge the buses"
        )
    generating = np.bincount(machines, minlength=len(bus)) > 0
    if inertias is None:
        base = positive(case["baseMVA"], "case['baseMVA']")
        ratings = np.bincount(machines, _ratings(gen[:, _PMAX], base), len(bus)) / base
        inertias = (
            ratings
            * positive(inertia_constant, "inertia_constant")
            / (np.pi * positive(frequency, "frequency"))
        )
    elif is_scalar(inertias):
        inertias = generating * number(inertias, "inertias")
    sites = np.cumsum(live) - 1
    count = int(live.sum())
    graph = Graph.from_links(sites[ends].ravel(), sites[ends[:, ::-1]].ravel(), count)
    return swing(
        np.column_stack([sites[ends], 1 / reactances]),
        per_site(inertias, "inertias", len(bus))[live],
        per_site(dampings, "dampings", len(bus))[live],
        generating[live] if actuated == "generators" else None,
        graph=replace(graph, nodes=tuple(numbers[live].tolist())),
        **kwargs,
    )


def _table(case: Mapping[str, ArrayLike], name: str, last: int) -> Array:
    if not is_table(case):
        raise TypeError(f"case is a {type(case).__name__}; pass a dict such as case118() gives")
    if name not in case:
        raise ValueError(f"case has no {name!r} table; pass a dict with bus, gen and branch")
    try:
        table = np.atleast_2d(np.array(case[name], dtype=float))
    except (TypeError, ValueError):
        raise ValueError(f"case[{name!r}] is no table of numbers; pass an array") from None
    if table.size and (table.ndim > 2 or table.shape[1] <= last):
        raise ValueError(
            f"case[{name!r}] has shape {table.shape}; give it the MATPOWER columns, at least "
            f"{last + 1}"
        )
    return table if table.size else np.zeros((0, last + 1))


def _rows(numbers: Array, buses: Array, name: str) -> Array:
    """Return the row of the bus table for each bus number."""
    order = np.argsort(numbers)
    buses = integers(buses, f"a bus of case[{name!r}]")
    rows = order[np.minimum(np.searchsorted(numbers, buses, sorter=order), len(order) - 1)]
    if len(unknown := buses[numbers[rows] != buses]):
        raise ValueError(f"case[{name!r}] names bus {unknown[0]}, which case['bus'] lacks; add it")
    return rows


def _ratings(limits: Array, base: float) -> Array:
    known = limits[(limits > 0) & (limits < np.inf)]
    typical = np.median(known) if len(known) else base
    return real_array(
        np.where(limits == np.inf, typical, np.maximum(limits, 0)), "PMAX of case['gen']"
    )
