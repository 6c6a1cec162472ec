"""
How far must a gain reach?
==========================

Unit masses are joined by springs. The centralized gain of such a plant decays exponentially with
distance, which is why a band costs so little. That is the result of Bamieh, Paganini and Dahleh,
*Distributed Control of Spatially Invariant Systems* [Bamieh2002]_.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

A = cs.Kernel([[0, 1], [0, 0]]) - cs.laplacian() * [[0, 0], [1, 0]]
force = [[0], [1]]
line = cs.SpatiallyInvariantSystem(A, force)

_, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for band in (np.inf, 6, 2):
    design = cs.banded_lqr(line, 1, 10, band=band, B1=force)
    design.gain.plot(ax=ax, log=True, label=f"band {band}")
    print(f"band {band}: {design.cost:.5f} per site")

# %%
# Between two walls, 30 masses differ by their place, and so do their links. The sweep starts from
# the centralized gain, and drops the links that matter least.

count = 30
springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
A = np.kron(np.eye(count), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0]])
B = np.kron(np.eye(count), force)
masses = cs.NetworkSystem(A, B, state_sites=np.arange(2 * count) // 2, input_sites=range(count))
sweep = cs.sparsity_sweep(cs.banded_lqr(masses, 1, 10, band=np.inf, B1=B))
print(sweep)
_, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
sweep.plot(ax=ax)
plt.show()
