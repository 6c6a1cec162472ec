"""Where the sites of a network are drawn."""

from collections.abc import Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._arguments import is_table, real_array, require_shape
from .._numerics.arrays.sparsity import hops_from
from .._numerics.arrays.stacks import Array
from .._spaces.graph import Graph

# A larger network is placed from its distances to a few landmarks, and is not relaxed.
_RELAXED_SITES, _LANDMARKS = 600, 40

# Stress majorization: its sweeps, and in hops the first jitter and the least distance.
_SWEEPS, _JITTER, _COINCIDENT = 100, 0.01, 1e-9


def read_positions(pos: ArrayLike | Mapping[Hashable, ArrayLike] | None, graph: Graph) -> Array:
    if is_table(pos):
        nodes = graph.nodes or range(graph.count)
        if missing := [node for node in nodes if node not in pos]:
            raise ValueError(f"pos has no entry for {missing[0]!r}; give one for each node")
        pos = [pos[node] for node in nodes]
    points = np.atleast_2d(real_array(pos, "pos"))
    require_shape(points.shape[-2:], (graph.count, 2), "pos", "two coordinates for each site")
    return points


def graph_layout(graph: Graph) -> Array:
    """Place sites by multidimensional scaling of their distances in hops."""
    if graph.plate:
        return np.indices(graph.plate).reshape(2, -1)[::-1].T * 1.0
    count = graph.count
    small = count <= _RELAXED_SITES
    landmarks = np.linspace(0, count - 1, count if small else _LANDMARKS).round().astype(int)
    hops = hops_from(graph.hears, landmarks).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squares = hops**2 - (hops**2).mean(axis=0)
    directions = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)[
        0
    ]
    points = np.pad(directions, ((0, 0), (0, 1)))[:, :2] * np.sqrt(count) * hops.max() / 4
    if small:
        # Stress majorization, with the jitter that separates sites in symmetric places.
        points = points + np.random.default_rng(0).normal(0, _JITTER, points.shape)
        weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0.0)
        solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
        for _ in range(_SWEEPS):
            apart = np.linalg.norm(points[:, None] - points, axis=2)
            pull = weights * hops / np.maximum(apart, _COINCIDENT)
            points = solver @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
