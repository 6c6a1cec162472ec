"""Adaptive Gauss quadrature of a nonnegative function with isolated singularities.

SciPy's ``cubature`` splits one box for each call of the function, and cannot tell a divergent
integral from a slow one. Here one call serves all boxes that are split.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from .arrays.stacks import Array

_TOLERANCE = 1e-10
_DEPTH = 40
_BUDGET = 4_000_000
# A box is split if its error is within this factor of the largest.
_SPLIT = 100
# An error that stalls below this share of the integral is round-off, and no divergence.
_STALLED = 1e-7
# The rounds that show convergence, and those after which a node may hit the singularity itself.
_FEWEST_ROUNDS, _DEEP_ROUNDS = 4, 12


def integrate(
    function: Callable[[Array], Array], corners: Array, side: Array
) -> tuple[float, float]:
    """Integrate over the boxes with these lower `corners` and `side` lengths.

    `function` maps rows of points to values. Return the integral, which is infinite if it
    diverges, and its estimated relative error.
    """
    ndim = len(side)
    children = np.array(list(product((0.0, 1.0), repeat=ndim)))
    sides = np.tile(side, (len(corners), 1))
    values, errors = _estimate(function, corners, sides)
    history: list[float] = []
    total = np.inf
    spent = 0
    while np.isfinite(values).all():
        total = float(values.sum())
        error = float(errors.sum())
        if error <= _TOLERANCE * total:
            return total, error / total if total else 0.0
        history.append(error)
        split = errors >= max(errors.max() / _SPLIT, _TOLERANCE * total / len(errors))
        spent += int(split.sum()) * len(children) * len(_rules(ndim)[0])
        if spent > _BUDGET or (sides[split] < side * 2.0**-_DEPTH).any():
            break
        halves = sides[split, None] / 2
        new_corners = (corners[split, None] + halves * children).reshape(-1, ndim)
        new_sides = np.repeat(halves[:, 0], len(children), axis=0)
        new = new_corners, new_sides, *_estimate(function, new_corners, new_sides)
        corners, sides, values, errors = (
            np.concatenate([old[~split], added])
            for old, added in zip((corners, sides, values, errors), new, strict=True)
        )
    # At a singularity that can be integrated, halving the boxes shrinks the error.
    if len(history) < _FEWEST_ROUNDS or history[-1] > max(
        history[len(history) // 4] / 2, _STALLED * total
    ):
        return np.inf, 0.0
    if not np.isfinite(values).all() and len(history) < _DEEP_ROUNDS:
        return np.inf, 0.0
    return total, history[-1] / total


@cache
def _rules(ndim: int) -> tuple[Array, Array]:
    """Return nodes in the unit box, and the weights of a fine and of a coarse rule."""
    nodes = []
    weights = []
    for order in (12, 9) if ndim == 1 else (9, 7) if ndim == 2 else (7, 6):
        x, w = np.polynomial.legendre.leggauss(order)
        nodes.append(np.array(list(product((x + 1) / 2, repeat=ndim))))
        weights.append(np.prod(list(product(w / 2, repeat=ndim)), axis=1))
    table = np.zeros((len(nodes[0]) + len(nodes[1]), 2))
    table[: len(nodes[0]), 0], table[len(nodes[0]) :, 1] = weights
    return np.concatenate(nodes), table


def _estimate(
    function: Callable[[Array], Array], corners: Array, sides: Array
) -> tuple[Array, Array]:
    nodes, weights = _rules(corners.shape[1])
    points = corners[:, None] + sides[:, None] * nodes
    samples = function(points.reshape(-1, corners.shape[1])).reshape(len(corners), -1)
    with np.errstate(invalid="ignore"):
        fine, coarse = (samples @ weights).T * sides.prod(axis=1)
        return fine, np.abs(fine - coarse)
