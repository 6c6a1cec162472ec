"""Ready-made plants on a graph."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._arguments import count, positive, real_array
from .._limits import require_listed
from .._numerics.arrays.sparsity import selection
from .._spaces.graph import Graph
from .._systems.network import NetworkSystem
from .._types import GraphLike
from ._parts import from_triplets, fully_measured, path_links, per_site, plate_graph


def finite_platoon(
    masses: ArrayLike,
    lags: ArrayLike = 0,
    drags: ArrayLike = 0,
    *,
    graph: GraphLike | None = None,
    **kwargs: Any,
) -> NetworkSystem:
    """Return a line of vehicles that differ, led by vehicle 0.

    A vehicle obeys ``mass dv/dt = force - drag v`` and ``lag dforce/dt = u - force``. Its state
    is (position, velocity, force), and lacks the force if its lag is zero.

    Parameters
    ----------
    masses : array_like
        The positive mass of each vehicle.
    lags, drags : float or array_like, optional
        The actuators' time constants and the linear drag coefficients.
    graph : optional
        Who hears whom, as for `.NetworkSystem`. By default each vehicle hears the one ahead and
        the one behind; ``np.eye(N, k=-1)`` is the one ahead alone.
    **kwargs
        The naming keywords of `.NetworkSystem`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    headway_platoon, platoon

    Examples
    --------
    >>> cs.models.finite_platoon([1, 8, 1], lags=[0, 0.5, 0.1]).state_sites
    array([0, 0, 1, 1, 1, 2, 2, 2])
    """
    size = real_array(masses, "masses").size
    mass, lag, drag = (
        per_site(values, name, size)
        for values, name in ((masses, "masses"), (lags, "lags"), (drags, "drags"))
    )
    if size == 0 or not mass.all():
        raise ValueError("masses is empty or holds a zero; give each vehicle a positive mass")
    vehicles = np.arange(size)
    slow = lag > 0
    orders = 2 + slow
    position = np.cumsum(orders) - orders
    velocity = position + 1
    force = position[slow] + 2
    n = orders.sum()
    A = from_triplets(
        (n, n),
        (position, velocity, np.ones(size)),
        (velocity, velocity, -drag / mass),
        (velocity[slow], force, 1 / mass[slow]),
        (force, force, -1 / lag[slow]),
    )
    B = from_triplets((n, size), (velocity + slow, vehicles, 1 / np.where(slow, lag, mass)))
    graph = _platoon_graph(graph, size)
    sites = {"state_sites": np.repeat(vehicles, orders), "input_sites": vehicles}
    return fully_measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)


def headway_platoon(
    cars: int = 20,
    headway: ArrayLike = 1,
    lag: ArrayLike = 0.5,
    *,
    graph: GraphLike | None = None,
    **kwargs: Any,
) -> NetworkSystem:
    """Return a line of cars that each keep a time headway to the one ahead.

    A car's state is its spacing error e, its speed v and its acceleration a. It obeys
    ``de/dt = v_ahead - v - headway a``, ``dv/dt = a`` and ``lag da/dt = u - a``. Car 0 has no
    ``v_ahead``, so a leader's speed is a disturbance on its e.

    Parameters
    ----------
    cars : int, optional
    headway, lag : float or array_like, optional
        The time headways, and the positive time constants of the engines.
    graph, **kwargs
        As for `finite_platoon`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    finite_platoon

    Examples
    --------
    >>> cs.models.headway_platoon(2).A[3]
    array([ 0.,  1.,  0.,  0., -1., -1.])
    """
    size = count(cars, "cars", 1)
    require_listed(3 * size, "cars", "take fewer, or a SpatiallyInvariantSystem of such cars")
    gap = per_site(headway, "headway", size)
    slow = per_site(lag, "lag", size)
    ones = np.ones(size)
    if not slow.all():
        raise ValueError("lag holds a zero; give each engine a positive time constant")
    e, v, a = np.arange(3 * size).reshape(size, 3).T
    A = from_triplets(
        (3 * size,) * 2,
        (e[1:], v[:-1], ones[1:]),
        (e, v, -ones),
        (e, a, -gap),
        (v, a, ones),
        (a, a, -1 / slow),
    )
    B = from_triplets((3 * size, size), (a, np.arange(size), 1 / slow))
    sites = {"state_sites": np.arange(3 * size) // 3, "input_sites": np.arange(size)}
    return fully_measured(
        NetworkSystem, A, B, **sites, graph=_platoon_graph(graph, size), dt=0, **kwargs
    )


def heat_plate(
    shape: int | tuple[int, int] = 12, spacing: int = 3, rate: float = 1, **kwargs: Any
) -> NetworkSystem:
    """Return the heat equation on a plate whose edges are held at zero.

    Each cell is a site, which is named ``(row, column)`` and hears its four neighbours.

    Parameters
    ----------
    shape : int or (int, int), optional
        The rows and columns of cells; one number gives a square.
    spacing : int, optional
        A cell has a heater if its row and its column are both 1 modulo `spacing`.
    rate : float, optional
        The positive diffusion coefficient.
    **kwargs
        The naming keywords of `.NetworkSystem`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    diffusion

    Examples
    --------
    >>> plate = cs.models.heat_plate((6, 9))
    >>> plate.ninputs, plate.nodes[plate.input_sites[1]]
    (6, (1, 4))
    """
    graph = plate_graph(shape)
    cells = np.indices(cast(tuple[int, int], graph.plate)).reshape(2, -1)
    heated = np.flatnonzero(((cells - 1) % count(spacing, "spacing", 1) == 0).all(axis=0))
    A = positive(rate, "rate") * (graph.hears.astype(float) - 4 * sparse.eye_array(graph.count))
    B = selection(heated, graph.count).T
    sites = {"state_sites": np.arange(graph.count), "input_sites": heated}
    return fully_measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)


def _platoon_graph(graph: GraphLike | None, vehicles: int) -> Graph:
    parsed = Graph.parse(path_links(vehicles) if graph is None else graph)
    if (sites := parsed.count) < vehicles:
        raise ValueError(
            f"graph has {sites} sites, but there are {vehicles} vehicles; give each one a site"
        )
    return parsed
