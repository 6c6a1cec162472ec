"""
Cars and trucks behind a leader
===============================

Twenty vehicles differ in mass and in actuator lag. The leader holds its course, and each other
vehicle keeps its distance to the one ahead.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import control_spatial as cs

count = 20
truck = np.isin(np.arange(count), [5, 6, 13])
masses = np.where(truck, 8, np.random.default_rng(0).uniform(1, 2, count))
plant = cs.models.finite_platoon(masses, lags=np.where(truck, 0.6, 0.2), drags=0.05)

# Each state is (position, velocity, force). Row 0 of the differences is the leader's own error.
differences = sparse.eye_array(count) - sparse.eye_array(count, k=-1)
C = sparse.kron(differences, np.array([[1, 0, 0], [0, 0.5, 0]]))
gusts = sparse.kron(sparse.diags_array(1 / masses), np.array([[0], [1], [0]]))
Q, R = C.T @ C, 0.5

design = cs.localized_lqr(plant, Q, R, band=3, B1=gusts)
print(design)
print(f"Centralized cost: {cs.centralized_cost(plant, Q, R, B1=gusts):.6f}")
print(cs.check_realization(cs.structured_realization(design, form="column")))

# %%
# A gust on vehicle 10 moves only the three vehicles on either side of it.

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
cs.spatial_response(design, np.linspace(0, 30, 301), impulse=10).plot(ax=left, label="Position [m]")
left.set_title("Positions after a gust")
for chosen, name in ((~truck, "car"), (truck, "truck")):
    right.bar(np.flatnonzero(chosen), design.site_costs[chosen], label=name)
right.set(xlabel="Vehicle", ylabel="Cost of its gusts", xticks=range(0, count, 2))
right.margins(y=0.15)
right.legend(ncols=2)
plt.show()
