"""The plants that the benchmarks design for."""

import numpy as np
from scipy import sparse, spatial

import control_spatial as cs


def path_laplacian(count):
    return sparse.csgraph.laplacian(sparse.diags_array([np.ones(count - 1)] * 2, offsets=[1, -1]))


def heat_chain(count):
    A, sites = sparse.eye_array(count) - 0.2 * path_laplacian(count), np.arange(count)
    return cs.NetworkSystem(A, 1, state_sites=sites, input_sites=sites, dt=True)


def mixed_chain(count):
    """Double integrators whose masses all differ, and a weight on spacings and velocities."""
    masses = np.random.default_rng(0).uniform(0.5, 2, count)
    Q = sparse.kron(path_laplacian(count), np.diag([1.0, 0]), "csr")
    return cs.models.finite_platoon(masses), Q + sparse.diags_array(np.tile([0, 0.1], count))


def grid(buses):
    """Buses scattered in a plane, joined by a spanning tree and 0.5 more short lines per bus."""
    rng = np.random.default_rng(0)
    points = rng.random((buses, 2))
    corners = spatial.Delaunay(points).simplices
    pairs = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    distances = sparse.csr_matrix((lengths, tuple(pairs.T)), shape=(buses, buses))
    tree = np.column_stack(sparse.csgraph.minimum_spanning_tree(distances).nonzero())
    spare = pairs[~np.isin(pairs @ [buses, 1], np.sort(tree) @ [buses, 1])]
    ends = np.vstack([tree, rng.permutation(spare)[: buses // 2]])
    lines = np.column_stack([ends, rng.uniform(0.5, 2, len(ends))])
    return cs.models.swing(lines, rng.uniform(0.5, 2, buses), rng.uniform(0.1, 1, buses))
