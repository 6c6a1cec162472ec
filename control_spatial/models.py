"""Ready-made plants from u to x, whose outputs carry their states' labels."""

from typing import Any

import numpy as np
from scipy import sparse

from . import _arguments
from ._numerics.stacks import Array
from ._systems.invariant import SpatiallyInvariantSystem
from ._systems.lattice import Lattice
from ._systems.network import NetworkSystem
from ._systems.stencils import laplacian

__all__ = ["consensus", "diffusion", "finite_platoon", "platoon", "swing"]


def consensus(sites: Any = np.inf, *, dt: Any = 0, **kwargs: Any) -> SpatiallyInvariantSystem:
    """Return an integrator at each site, ``dx/dt = u``.

    Parameters
    ----------
    sites : int or tuple, optional
        The ring or torus; by default the infinite line.
    dt : float or True, optional
        A sampling period gives ``x+ = x + dt u``. True counts as 1.
    **kwargs
        The naming keywords of `SpatiallyInvariantSystem`.

    Examples
    --------
    >>> cs.models.consensus(3).output_labels
    ['x0[0]', 'x1[0]', 'x2[0]']
    """
    step = _step(dt)
    return _measured(
        SpatiallyInvariantSystem, float(step > 0), step or 1, sites=sites, dt=dt, **kwargs
    )


def platoon(sites: Any = np.inf, *, dt: Any = 0, **kwargs: Any) -> SpatiallyInvariantSystem:
    """Return a double integrator at each site, with the state (position, velocity).

    Parameters
    ----------
    sites, dt, **kwargs
        As for `consensus`. In discrete time the force is held over each period.

    Examples
    --------
    >>> cs.models.platoon(71).nstates
    142
    """
    h = _step(dt)
    A, B = ([[1, h], [0, 1]], [h**2 / 2, h]) if h else ([[0, 1], [0, 0]], [0, 1])
    return _measured(SpatiallyInvariantSystem, A, B, sites=sites, dt=dt, **kwargs)


def diffusion(
    sites: Any = np.inf, rate: float = 1, *, dt: Any = 0, **kwargs: Any
) -> SpatiallyInvariantSystem:
    """Return the heat equation ``dx/dt = -rate * laplacian x + u``.

    Parameters
    ----------
    sites, dt, **kwargs
        As for `consensus`. Discrete time takes Euler's step, which couples neighbours only.
    rate : float, optional
        The positive diffusion coefficient.

    Examples
    --------
    >>> cs.models.diffusion().operators.A
    Kernel({-1: [[1.0]], 0: [[-2.0]], 1: [[1.0]]})
    """
    A, step = -_arguments.positive(rate, "rate") * laplacian(Lattice.parse(sites).ndim), _step(dt)
    A, B = (1 + step * A, step) if step else (A, 1)
    return _measured(SpatiallyInvariantSystem, A, B, sites=sites, dt=dt, **kwargs)


def finite_platoon(
    masses: Any, lags: Any = 0, drags: Any = 0, *, graph: Any = None, **kwargs: Any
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
    count = _arguments.real_array(masses, "masses").size
    mass, lag, drag = (
        _per_site(values, name, count)
        for values, name in ((masses, "masses"), (lags, "lags"), (drags, "drags"))
    )
    if count == 0 or not mass.all():
        raise ValueError("masses is empty or holds a zero; give each vehicle a positive mass")
    vehicles, slow = np.arange(count), lag > 0
    orders = 2 + slow
    position = np.cumsum(orders) - orders
    velocity, force, n = position + 1, position[slow] + 2, orders.sum()
    A = _assemble(
        (n, n),
        (position, velocity, np.ones(count)),
        (velocity, velocity, -drag / mass),
        (velocity[slow], force, 1 / mass[slow]),
        (force, force, -1 / lag[slow]),
    )
    B = _assemble((n, count), (velocity + slow, vehicles, 1 / np.where(slow, lag, mass)))
    if graph is None:
        ahead = _assemble((count, count), (vehicles[1:], vehicles[:-1], np.ones(count - 1)))
        graph = ahead + ahead.T
    sites = {"state_sites": np.repeat(vehicles, orders), "input_sites": vehicles}
    return _measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)


def swing(
    lines: Any, inertias: Any, dampings: Any, actuated: Any = None, **kwargs: Any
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
        The naming keywords of `NetworkSystem`.

    Examples
    --------
    >>> cs.models.swing([(0, 1, 4.0)], inertias=[2, 0], dampings=1, actuated=[0]).A
    array([[ 0. ,  1. ,  0. ],
           [-2. , -0.5,  2. ],
           [ 4. ,  0. , -4. ]])
    """
    table = _arguments.dense_matrix(lines, "lines")
    _arguments.require_shape(table.shape, (None, 3), "lines", "a row (bus, bus, susceptance) each")
    ends = _arguments.integers(table[:, :2], "a bus of lines")
    sizes = [
        _arguments.real_array(v, k).size
        for k, v in (("inertias", inertias), ("dampings", dampings))
    ]
    count = max(sizes) if max(sizes) > 1 else min(int(ends.max(initial=0)), ends.size) + 1
    _require_buses(ends, "lines", count, listed=max(sizes) > 1)
    inertia, damping = (
        _per_site(inertias, "inertias", count),
        _per_site(dampings, "dampings", count),
    )
    heavy, driven = inertia > 0, _actuated(actuated, count)
    leading = np.where(heavy, inertia, damping)
    if not leading.all():
        raise ValueError(
            f"inertias and dampings are both zero at bus {leading.argmin()}, which leaves it "
            "without dynamics; give it one of them"
        )
    orders = 1 + heavy
    angle = np.cumsum(orders) - orders
    balance, n = angle + heavy, orders.sum()
    here, there, flow = ends.T.ravel(), ends[:, ::-1].T.ravel(), np.tile(table[:, 2], 2)
    A = _assemble(
        (n, n),
        (angle[heavy], balance[heavy], np.ones(heavy.sum())),
        (balance[heavy], balance[heavy], -(damping / leading)[heavy]),
        (balance[here], angle[here], -flow / leading[here]),
        (balance[here], angle[there], flow / leading[here]),
    )
    B = _assemble((n, len(driven)), (balance[driven], np.arange(len(driven)), 1 / leading[driven]))
    sites = {"state_sites": np.repeat(np.arange(count), orders), "input_sites": driven}
    graph = _assemble((count, count), (here, there, np.abs(flow)))
    return _measured(NetworkSystem, A, B, **sites, graph=graph, dt=0, **kwargs)


def _measured(kind: Any, A: Any, B: Any, **kwargs: Any) -> Any:
    shared = {"outputs": kwargs.get("states"), "output_prefix": kwargs.get("state_prefix", "x")}
    return kind(A, B, **{**shared, **kwargs})


def _step(dt: Any) -> float:
    return float(_arguments.timebase(dt) or 0)


def _per_site(values: Any, name: str, count: int) -> Array:
    array = _arguments.real_array(values, name).ravel()
    if array.size not in (1, count):
        raise ValueError(f"{name} has {array.size} entries; give one number, or {count}")
    if (array < 0).any():
        raise ValueError(f"{name} has a negative entry; use zero or more")
    return np.broadcast_to(array, count)


def _actuated(actuated: Any, count: int) -> Array:
    if actuated is None:
        return np.arange(count)
    if np.asarray(actuated).dtype == bool:
        return np.flatnonzero(_per_site(actuated, "actuated", count))
    buses = _arguments.integers(actuated, "actuated").ravel()
    _require_buses(buses, "actuated", count)
    if len(np.unique(buses)) < len(buses):
        raise ValueError("actuated lists a bus twice; list each once, or pass a mask of bools")
    return np.sort(buses)


def _require_buses(buses: Array, name: str, count: int, listed: bool = True) -> None:
    if buses.size and buses.min() >= 1 and (buses.max() == count or not listed):
        raise ValueError(f"{name} looks 1-based; subtract 1, since buses are counted from 0")
    if len(wrong := buses[(buses < 0) | (buses >= count)]):
        raise ValueError(f"{name} holds bus {wrong[0]}; number the buses from 0 to {count - 1}")


def _assemble(shape: tuple[int, int], *entries: tuple[Array, Array, Array]) -> Any:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
