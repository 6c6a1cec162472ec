"""Ready-made plants on a graph."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import real_array
from .._systems.network import NetworkSystem
from .._types import GraphLike
from ._parts import from_triplets, fully_measured, per_site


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
        Who hears whom, as for `NetworkSystem`. By default each vehicle hears the one ahead and
        the one behind; ``np.eye(N, k=-1)`` is the one ahead alone.
    **kwargs
        The naming keywords of `NetworkSystem`.

    Examples
    --------
    >>> cs.models.finite_platoon([1, 8, 1], lags=[0, 0.5, 0.1]).state_sites
    array([0, 0, 1, 1, 1, 2, 2, 2])
    """
    count = real_array(masses, "masses").size
    mass, lag, drag = (
        per_site(values, name, count)
        for values, name in ((masses, "masses"), (lags, "lags"), (drags, "drags"))
    )
    if count == 0 or not mass.all():
        raise ValueError("masses is empty or holds a zero; give each vehicle a positive mass")
    vehicles, slow = np.arange(count), lag > 0
    orders = 2 + slow
    position = np.cumsum(orders) - orders
    velocity, force, n = position + 1, position[slow] + 2, orders.sum()
    A = from_triplets(
        (n, n),
        (position, velocity, np.ones(count)),
        (velocity, velocity, -drag / mass),
        (velocity[slow], force, 1 / mass[slow]),
        (force, force, -1 / lag[slow]),
    )
    B = from_triplets((n, count), (velocity + slow, vehicles, 1 / np.where(slow, lag, mass)))
    if graph is None:
        ahead = from_triplets((count, count), (vehicles[1:], vehicles[:-1], np.ones(count - 1)))
        graph = ahead + ahead.T
    sites = {"state_sites": np.repeat(vehicles, orders), "input_sites": vehicles}
    return fully_measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)
