"""Units in which a system's entries are near one, whatever units it came in.

Rank decisions are made in these units. The logarithms of the scale factors solve a
least-squares problem, so rescaling the data shifts them by exactly that rescaling.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays.stacks import Array, add_diagonal, diagonal, largest, transpose

# Weights only settle the scales that the dynamics leave free.
_WEIGHT_PULL = 1e-4
_RIDGE = 1e-9
# An entry this many powers of two below the fit may be round-off, and must not set the units.
_OUTLIER = 10.0
# The rounds in which such entries lose their weight.
_REWEIGHTINGS = 8


class Scaled(NamedTuple):
    """A stack of systems in natural units.

    With ``(x, u) = unit * (x~, u~)``, the derivative of x~ (its increment, in discrete time)
    is ``rate * drift @ (x~, u~)``. Each nonzero row of `rows` has a largest entry of one.
    """

    drift: Array
    rows: Array
    unit: Array
    rate: Array


def natural_units(
    plant: Array, rows: Array, discrete: bool, weights: Array | None = None
) -> Scaled:
    """Rescale a stack of plants ``[A B]`` with outputs `rows`; `weights` is a cost's diagonal."""
    count, n, width = plant.shape
    drift = plant - np.eye(n, width) if discrete else plant
    if weights is None:
        weights = np.zeros((count, width))
    logs = _fit(np.concatenate([drift, rows], axis=1), n, weights)
    return in_units(plant, rows, discrete, np.exp2(logs))


def in_units(plant: Array, rows: Array, discrete: bool, unit: Array) -> Scaled:
    """Rescale by the powers of two that are nearest to `unit`, which rounds nothing."""
    n = plant.shape[1]
    unit = np.exp2(np.round(np.log2(unit)))
    drift = plant - np.eye(*plant.shape[1:]) if discrete else plant
    drift = drift * (unit[:, None, :] / unit[:, :n, None])
    size = largest(drift)
    rate = np.exp2(np.round(np.log2(np.where(size > 0, size, 1.0))))
    return Scaled(drift / rate[:, None, None], unit_rows(rows * unit[:, None, :]), unit, rate)


def unit_rows(rows: Array) -> Array:
    size = np.abs(rows).max(axis=-1, keepdims=True, initial=0.0)
    return rows / np.where(size > 0, size, 1.0)


def restore_plant(drift: Array, rate: Array | float, discrete: bool) -> Array:
    """Return the ``[A B]`` of a drift."""
    plant = drift * np.asarray(rate)[..., None, None]
    return plant + np.eye(*plant.shape[-2:]) if discrete else plant


def _fit(system: Array, n: int, weights: Array) -> Array:
    present = system != 0
    logs = np.log2(np.where(present, np.abs(system), 1.0))
    pull = np.where(weights > 0, _WEIGHT_PULL, _RIDGE)
    target = -np.log2(np.where(weights > 0, weights, 1.0)) / 2
    columns, misfit = _weighted_fit(logs, present.astype(float), n, pull, target)
    doubtful = np.flatnonzero((misfit * present).min(axis=(1, 2), initial=0.0) < -_OUTLIER)
    misfit = misfit[doubtful]
    for _ in range(_REWEIGHTINGS if len(doubtful) else 0):
        trust = present[doubtful] / np.maximum(1.0, -misfit / 2) ** 2
        columns[doubtful], misfit = _weighted_fit(
            logs[doubtful], trust, n, pull[doubtful], target[doubtful]
        )
    return columns


def _weighted_fit(
    logs: Array, trust: Array, n: int, pull: Array, target: Array
) -> tuple[Array, Array]:
    """Minimize the sum of ``trust * (logs[i, j] + column[j] - row[i]) ** 2``.

    A state's row is its column plus the rate. The other rows are free, and are eliminated.
    """
    count, _, width = logs.shape
    row_trust = trust.sum(axis=2)
    weighted = trust * logs
    row_logs = weighted.sum(axis=2)
    free_trust = np.where(row_trust[:, n:] > 0, row_trust[:, n:], 1.0)
    shares = trust[:, n:] / free_trust[..., None]

    # The normal equations, whose unknowns are the columns and then the rate.
    links = np.zeros((count, width + 1, width + 1))
    links[:, :n, :width] = trust[:, :n]
    links[:, width, :width] = trust[:, :n].sum(axis=1)
    links[:, width, :n] -= row_trust[:, :n]
    normal = -(links + transpose(links))
    normal[:, :width, :width] -= transpose(shares) @ trust[:, n:]
    diagonal(normal)[:, :width] += trust.sum(axis=1) + pull
    diagonal(normal)[:, :n] += row_trust[:, :n]
    normal[:, width, width] = row_trust[:, :n].sum(axis=1)

    right = np.zeros((count, width + 1))
    right[:, :width] = pull * target - weighted.sum(axis=1) + (row_logs[:, None, n:] @ shares)[:, 0]
    right[:, :n] += row_logs[:, :n]
    right[:, width] = row_logs[:, :n].sum(axis=1)
    solution = np.linalg.solve(add_diagonal(normal, _RIDGE), right[..., None])[..., 0]

    columns = solution[:, :width]
    free_rows = row_logs[:, n:] / free_trust + (shares @ columns[..., None])[..., 0]
    rows = np.concatenate([columns[:, :n] + solution[:, width:], free_rows], axis=1)
    return columns, logs + columns[:, None, :] - rows[..., None]


def balancing_units(A: Array) -> Array:
    """Return powers of two in which each row of A is about as long as its column.

    This is LAPACK's balancing. Unlike natural units, it leaves weak couplings weak.
    """
    if len(A) == 0:
        return np.ones(0)
    return scipy.linalg.lapack.dgebal(np.abs(A), scale=1, permute=0)[3]
