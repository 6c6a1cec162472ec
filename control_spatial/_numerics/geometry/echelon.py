"""Coordinates for a confined problem that keep some of the plant's own states and inputs.

A rotated basis mixes a stiff state with a slow one, and the weight of one with that of the other,
and both cost digits. Here the kept signals are untouched, and the others follow from them.
"""

import numpy as np

from ..arrays.stacks import Array, snap
from .subspaces import NOISE

_SMALLEST_PIVOT = 1e-6


def echelon(lift: Array, n: int, order: int, worth: Array) -> tuple[Array, Array]:
    """Return the same motions as a stack of lifts, and the states that are now z.

    Pivots are chosen as if each row were multiplied by its `worth`.
    """
    lift, everyone = lift.copy(), np.arange(len(lift))
    kept = np.empty((len(lift), lift.shape[2]), dtype=int)
    for k in range(lift.shape[2]):
        rows, columns = (
            (slice(0, n), slice(0, order)) if k < order else (slice(n, None), slice(order, None))
        )
        # An entry that is only round-off must not become a pivot, however much its row is worth.
        sizes = np.abs(lift[:, rows, k])
        sound = sizes > _SMALLEST_PIVOT * sizes.max(axis=1, keepdims=True)
        kept[:, k] = rows.start + (sizes * sound * worth[:, rows]).argmax(axis=1)
        lift[:, :, k] /= lift[everyone, kept[:, k], k][:, None]
        # A state may be mixed with a free input, but not the other way around.
        others = slice(0, columns.stop)
        factors = lift[everyone, kept[:, k], others]
        factors[:, k] = 0
        lift[:, :, others] -= lift[:, :, k, None] * factors[:, None, :]
    return snap(lift, NOISE * np.abs(lift).max(axis=1, keepdims=True, initial=0.0)), kept[:, :order]
