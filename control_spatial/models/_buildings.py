"""A building of heated zones."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._arguments import positive
from .._systems.network import NetworkSystem
from ._parts import per_site, plate_graph


def building(
    shape: int | tuple[int, int] = (5, 6),
    *,
    air: float = 3e5,
    wall: float = 5e6,
    between: float = 25,
    air_to_wall: float = 200,
    air_to_outdoors: float = 15,
    wall_to_outdoors: float = 30,
    **kwargs: Any,
) -> NetworkSystem:
    """Return a floor of zones, each with a heater in its air and an air thermometer.

    A zone's state is the temperature of its air and that of its wall, above the outdoors. Its input
    is in watts, and time is in seconds. It is named ``(row, column)``, and hears adjacent zones.

    Parameters
    ----------
    shape : int or (int, int), optional
        The rows and columns of zones; one number gives a square.
    air, wall : float, optional
        The heat capacities, in J/K.
    between, air_to_wall, air_to_outdoors, wall_to_outdoors : float, optional
        The conductances, in W/K. The first joins the air of adjacent zones.
    **kwargs
        The naming keywords of `.NetworkSystem`.

    Returns
    -------
    NetworkSystem

    See Also
    --------
    heat_plate

    Examples
    --------
    >>> house = cs.models.building()
    >>> house.nstates, house.ninputs, house.noutputs
    (60, 30, 30)
    """
    graph = plate_graph(shape)
    capacities = np.array([[positive(air, "air")], [positive(wall, "wall")]])
    given = {
        "between": between,
        "air_to_wall": air_to_wall,
        "air_to_outdoors": air_to_outdoors,
        "wall_to_outdoors": wall_to_outdoors,
    }
    across, inward, *losses = (per_site(value, name, 1)[0] for name, value in given.items())

    # Each capacity times the rise of its temperature is the heat that flows in.
    zone = inward * np.array([[-1, 1], [1, -1]]) - np.diag(losses)
    sideways = -across * np.diag([1, 0])
    each = sparse.eye_array(graph.count)
    laplacian = csgraph.laplacian(graph.hears.astype(float))
    A = sparse.kron(each, zone / capacities) + sparse.kron(laplacian, sideways / capacities)
    B = sparse.kron(each, [[1], [0]] / capacities)
    C = sparse.kron(each, [[1, 0]])
    zones = np.arange(graph.count)
    sites = {"state_sites": np.repeat(zones, 2), "input_sites": zones, "output_sites": zones}
    return NetworkSystem(A, B, C, **sites, graph=graph, dt=0, **kwargs)
