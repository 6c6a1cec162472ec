"""Systems that flow as ``dz/dt = F z + B w`` and jump as ``z <- J z`` once a period."""

import numpy as np
import scipy.linalg
from scipy import sparse

from ..arrays.factors import scaled_root
from ..arrays.sparsity import Sparse
from ..arrays.stacks import EPS, Array, add_diagonal, transpose
from ..equations.lyapunov import output_power

# The entries that a sparse flow may hold: for each row, or in all.
_FILL, _ENTRIES = 300, 4_000_000


def mean_cost(F: Array, J: Array, B: Array, Q: Array, period: float, kick: Array) -> Array:
    """Return the time average of ``z' Q z`` under unit white noise, for stable systems.

    Each jump also adds `kick` times a unit random vector.
    """
    flow, spread, price, inside = over_period(F, B @ transpose(B), Q, period)
    kicks = np.concatenate([J @ scaled_root(spread), kick], axis=-1)
    return (output_power(J @ flow, kicks, price, True) + inside) / period


def exponential_integral(A: Array, period: float) -> Array:
    """Return the integral of ``exp(A t)`` over one period, for a stack of matrices."""
    n = A.shape[-1]
    if n == 0:
        return A
    table = np.zeros((*A.shape[:-2], 2 * n, 2 * n))
    table[..., :n, :n] = A * period
    table[..., :n, n:] = np.eye(n)
    return scipy.linalg.expm(table)[..., :n, n:] * period


def period_map(F: Array, J: Array, period: float) -> Array:
    """Return the map from just after one jump to just after the next."""
    return J @ add_diagonal(exponential_integral(F, period) @ F, 1.0)


def over_period(
    F: Array | Sparse, noise: Array | Sparse, Q: Array | Sparse, period: float
) -> tuple[Array | Sparse, Array | Sparse, Array | Sparse, Array]:
    """Return the flow, the covariance that noise adds, a start's price and the noise's own cost.

    The period is halved until two terms of a series are exact to about 1e-12, and doubled back.
    The matrices are stacks, or sparse arrays whose negligible entries are dropped on the way.
    """
    dense = isinstance(F, np.ndarray)
    turn, tidy = (transpose, np.asarray) if dense else (lambda M: M.T, _thinned)
    one = np.eye(F.shape[-1]) if dense else sparse.eye_array(F.shape[0], format="csr")

    def trace(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=(-2, -1)) if dense else (first * second).sum()

    doublings = 20 + int(
        np.ceil(np.log2(max(np.max(abs(F).sum(axis=-1), initial=0.0) * period, 1.0)))
    )
    step = period / 2**doublings
    change = step * F + step**2 / 2 * (F @ F)
    spread = step * noise + step**2 / 2 * (F @ noise + noise @ turn(F))
    price = step * Q + step**2 / 2 * (turn(F) @ Q + Q @ F)
    inside = step**2 / 2 * trace(Q, noise)
    for _ in range(doublings):
        flow = one + change
        inside = 2 * inside + trace(price, spread)
        spread = tidy(spread + flow @ spread @ turn(flow))
        price = tidy(price + turn(flow) @ price @ flow)
        change = tidy(2 * change + change @ change)
    return one + change, spread, price, inside


def _thinned(matrix: Sparse) -> Sparse:
    """Drop the entries that are round-off beside both their row and their column."""
    table = sparse.coo_array(matrix)
    sizes = np.abs(table.data)
    rows, columns = np.zeros((2, table.shape[0]))
    np.maximum.at(rows, table.row, sizes)
    np.maximum.at(columns, table.col, sizes)
    kept = sizes > EPS * np.minimum(rows[table.row], columns[table.col])
    if kept.sum() > max(_FILL * table.shape[0], _ENTRIES):
        raise ValueError(
            "plant passes a disturbance to too many sites within one sampling period for a "
            "sparse check; sample faster, or check the continuous subcontrollers"
        )
    return sparse.csr_array(
        (table.data[kept], (table.row[kept], table.col[kept])), shape=table.shape
    )
