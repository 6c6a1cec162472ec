"""Systems that flow as ``dz/dt = F z + B w`` and jump as ``z <- J z`` once a period."""

import numpy as np
import scipy.linalg

from .factors import scaled_root
from .lyapunov import output_power
from .stacks import Array, add_diagonal, transpose


def period_map(F: Array, J: Array, period: float) -> Array:
    """Return the map from just after one jump to just after the next."""
    doublings, step = _first_step(F, period)
    change = _first_change(F * step)
    for _ in range(doublings):
        change = 2 * change + change @ change
    return J @ add_diagonal(change, 1.0)


def mean_cost(F: Array, J: Array, B: Array, Q: Array, period: float, kick: Array) -> Array:
    """Return the time average of ``z' Q z`` under unit white noise, for stable systems.

    Each jump also adds `kick` times a unit random vector.
    """
    doublings, step = _first_step(F, period)
    change, noise = _first_change(F * step), B @ transpose(B)
    # The covariance that a span adds, the cost of a start over it, and the cost of its noise.
    spread = step * noise + step**2 / 2 * (F @ noise + noise @ transpose(F))
    price = step * Q + step**2 / 2 * (transpose(F) @ Q + Q @ F)
    inside = step**2 / 2 * _trace(Q, noise)
    for _ in range(doublings):
        flow = add_diagonal(change, 1.0)
        inside = 2 * inside + _trace(price, spread)
        spread, price = (
            spread + flow @ spread @ transpose(flow),
            price + transpose(flow) @ price @ flow,
        )
        change = 2 * change + change @ change
    kicks = np.concatenate([J @ scaled_root(spread), kick], axis=-1)
    return (output_power(J @ add_diagonal(change, 1.0), kicks, price, True) + inside) / period


def _first_step(F: Array, period: float) -> tuple[int, float]:
    """Halve the period until two terms of a series are exact to about 1e-12."""
    size = np.abs(F).sum(axis=-1).max(initial=0.0) * period
    doublings = 20 + int(np.ceil(np.log2(max(size, 1.0))))
    return doublings, period / 2**doublings


def _first_change(scaled: Array) -> Array:
    return scaled + scaled @ scaled / 2


def _trace(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=(-2, -1))


def exponential_integral(A: Array, period: float) -> Array:
    """Return the integral of ``exp(A t)`` over one period, for a stack of matrices."""
    n = A.shape[-1]
    if n == 0:
        return A
    table = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    table[..., :n, :n], table[..., :n, n:] = A * period, np.eye(n)
    return scipy.linalg.expm(table)[..., :n, n:] * period


def added_covariance(F: Array, noise: Array, period: float) -> Array:
    """Return the covariance that white noise of this intensity builds up over one period."""
    doublings, step = _first_step(F, period)
    change = _first_change(F * step)
    total = step * noise + step**2 / 2 * (F @ noise + noise @ transpose(F))
    for _ in range(doublings):
        flow = add_diagonal(change, 1.0)
        total, change = total + flow @ total @ transpose(flow), 2 * change + change @ change
    return total
