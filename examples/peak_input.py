"""
The price of a limit on the input
=================================

Heat spreads along an infinite rod, and each cell's disturbance stays within one. How much H2 cost
does it take to keep every heater within a limit, whatever the disturbance does?
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

rod = cs.SpatiallyInvariantSystem(0.7 - 0.15 * cs.laplacian(), 1, dt=True)
heater = {"C1": 0, "D12": 1, "Q": 1, "R": 0.1, "band": 2}  # z is the input alone

free = cs.localized_l1syn(rod, **heater, gamma=10)
least = cs.localized_l1syn(rod, **heater)
print(f"The H2 design peaks at {free.norm:.3f}, and the least peak is {least.norm:.3f}")

limits = np.linspace(1.02 * least.norm, free.norm, 8)
designs = [cs.localized_l1syn(rod, **heater, gamma=limit) for limit in limits]

_, ax = plt.subplots(layout="constrained")
ax.plot([d.norm for d in designs], [d.cost for d in designs], "o-", label="best under the limit")
ax.plot(free.norm, free.cost, "s", label="$H_2$ design")
ax.axvline(least.norm, color="C3", ls="--", label="least peak")
ax.set(xlabel="Peak input for the worst disturbance", ylabel="$H_2$ cost per site")
ax.legend()
plt.show()
