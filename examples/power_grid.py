"""
The IEEE 118-bus grid
=====================

Control the frequency of a transmission grid, with each bus talking only along its lines. The
case comes from PYPOWER, which ``pip install ".[grid]"`` installs.

The case holds the lines, their reactances and the generators' ratings. It holds no dynamics, so
these are chosen here: an inertia constant of 5 s on each generator's rating at 60 Hz, no inertia
at the other buses, a damping of 0.1 per unit at every bus, the weights, and a controllable
injection at every bus. Losses are ignored, and voltages are flat.
"""

import matplotlib.pyplot as plt
import numpy as np
from pypower import idx_brch, idx_gen
from pypower.case118 import case118

import control_spatial as cs

case = case118()
branches, generators = case["branch"], case["gen"]
ends = branches[:, [idx_brch.F_BUS, idx_brch.T_BUS]] - 1
taps = np.where(branches[:, idx_brch.TAP] > 0, branches[:, idx_brch.TAP], 1)
lines = np.column_stack([ends, 1 / (branches[:, idx_brch.BR_X] * taps)])
plants = generators[:, idx_gen.GEN_BUS].astype(int) - 1
ratings = np.bincount(plants, generators[:, idx_gen.PMAX] / case["baseMVA"], len(case["bus"]))
inertias = 2 * 5 * ratings / (2 * np.pi * 60)

grid = cs.models.swing(lines, inertias, dampings=0.1)
weights = {"Q": 1, "R": 0.01, "B1": grid.operators.B}
design = cs.localized_lqr(grid, band=2, **weights)
print(design)
sweep = cs.band_sweep(grid, bands=range(5), **weights)
print(sweep)
print(f"Centralized cost: {sweep.centralized:.6f}")

# %%
# With inputs at the generators alone, a disturbance must travel further before it can be stopped.

print(
    "Smallest band with generators alone:",
    cs.smallest_band(cs.models.swing(lines, inertias, 0.1, plants)),
)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), width_ratios=[2, 1], layout="constrained")
cs.network_plot(design, site=29, ax=left, norm="log")
sweep.plot(ax=right)
plt.show()
