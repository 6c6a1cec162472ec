"""
IEEE 118 after a load step
==========================

Control the frequency of a transmission grid from its 54 generator buses, each of which hears only
the buses next to it. The case comes from PYPOWER, which ``pip install ".[grid]"`` installs. It
holds no dynamics, so the inertias and dampings are the defaults of ``power_grid``.
"""

import matplotlib.pyplot as plt
import numpy as np
from pypower.case118 import case118

import control_spatial as cs

grid = cs.models.power_grid(case118(), actuated="generators")
loads = cs.models.power_grid(case118(), actuated="all").B  # the power balance of every bus
print("Smallest band that confines a disturbance:", cs.smallest_band(grid))

design = cs.banded_lqr(grid, 1, 0.01, band=1, B1=loads)
print(design)
print(cs.check_realization(cs.structured_realization(design).sample(0.001)))

# %%
# A load of 100 MW, one per unit, joins at bus 45, which has no generator.

times, bus = np.linspace(0, 2, 801), grid.nodes.index(45)
response = cs.spatial_response(design, times, disturbance={bus: -1.0 * (times >= 0.1)})
powers, frequencies = 100 * response.by_site("u"), 1000 * response.by_site("x", 1) / (2 * np.pi)
helpers = np.argsort(-np.nan_to_num(powers[:, -1]))[:4]
print(f"The generators take up {np.nansum(powers[:, -1]):.1f} MW")

_, axes = plt.subplot_mosaic("ab;ac", figsize=(11, 5.5), width_ratios=[3, 2], layout="constrained")
cs.network_plot(design, site=helpers[0], ax=axes["a"])
for site in helpers:
    axes["b"].plot(times, frequencies[site], label=f"bus {grid.nodes[site]}")
    axes["c"].plot(times, powers[site])
axes["b"].set(ylabel="Frequency change [mHz]")
axes["c"].set(xlabel="Time [s]", ylabel="Extra power [MW]")
axes["b"].legend()
plt.show()
