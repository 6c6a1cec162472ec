"""
The paper's platoon
===================

Design for 71 vehicles that each talk to three others ahead and behind, wire their
subcontrollers to the plant, and draw the cost against the band. The two panels are Figure 1 of
Jensen and Bamieh.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

vehicles, gamma, force = 71, 3, cs.Kernel([[0], [1]])
plant = cs.models.platoon(vehicles)
spacing = cs.local_error([1, 0])
Q, R = spacing.T @ spacing, gamma**2

design = cs.localized_lqr(plant, Q, R, band=3, B1=force)
print(design)
print(f"Centralized cost: {cs.centralized_cost(plant, Q, R, B1=force):.8f}")

# %%
# From here on the subcontrollers are ordinary python-control systems. The loop that
# python-control builds from them reaches the cost that the design promised.

cars = cs.structured_realization(design)
print(f"Vehicle 12 runs {cars[12].nstates} states and writes {cars[12].output_labels}")
K = ct.interconnect(list(cars), inplist=plant.state_labels, outlist=plant.input_labels)

# The disturbance is a force, so it enters where u does.
states = ct.feedback(plant, K, sign=1)
outputs = np.block([
    [spacing.toarray(vehicles), np.zeros((vehicles, K.nstates))],
    [gamma * K.D, gamma * K.C],
])  # fmt: skip
loop = ct.ss(states.A, states.B, outputs, 0)
wired_cost = ct.norm(loop, 2) ** 2 / vehicles
print(f"Cost of the wired loop: {wired_cost:.8f}")
np.testing.assert_allclose(wired_cost, design.cost, rtol=1e-8)

# %%
# With local error the first few links bring most of the gain. With deviation from average
# the last ones do.

metrics = {
    "Local error": spacing,
    "Deviation from average": cs.deviation_from_average(vehicles, [1, 0]),
}
_, axes = plt.subplots(2, figsize=(6.4, 6.4), layout="constrained")
for ax, (name, C) in zip(axes, metrics.items(), strict=True):
    cs.band_sweep(plant, C.T @ C, R, bands=range(35), B1=force).plot(ax=ax)
    ax.set_title(name)
plt.show()
