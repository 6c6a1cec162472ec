"""
An unstable plate
=================

Heat spreads over a 21 by 21 torus, and a reaction makes each cell unstable. The controller
must stop a disturbance at the edge of its band, although the plant itself passes it on.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

plant = cs.SpatiallyInvariantSystem(0.5 - cs.laplacian(2), 1, sites=(21, 21))
print("Smallest feasible band:", cs.smallest_band(plant))
design = cs.localized_lqr(plant, 1, 1, band=4)
print(design)
print(cs.check_realization(design))

# %%
# The inputs at four hops cancel what would flow out, so the temperature moves within three.

response = cs.spatial_response(design, np.linspace(0, 1, 11), impulse=(10, 10))
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
cs.band_sweep(plant, 1, 1, bands=range(8)).plot(ax=axes[0, 0])
cs.spatial_poles(plant).plot(ax=axes[0, 1])
axes[0, 1].set_title("Open loop")
for ax, signal, name in zip(axes[1], "xu", ("Temperature", "Heating"), strict=True):
    field = response.by_site(signal)[:, -1].reshape(21, 21)
    image = ax.imshow(np.ma.masked_less(np.abs(field), 1e-12) * np.sign(field), origin="lower")
    ax.set(
        title=f"{name} at t = 1",
        xlabel="Column",
        ylabel="Row",
        xticks=range(0, 21, 5),
        yticks=range(0, 21, 5),
    )
    figure.colorbar(image)
plt.show()
