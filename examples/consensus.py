"""
Consensus in closed form
========================

The rows of Table I of Jensen and Bamieh, computed by the design and by the closed forms. The
costs are squared H2 norms in python-control's normalization, twice the printed values. The last
row also differs in one constant.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

sites, gamma = 21, 1.0
plant = cs.models.consensus(sites)
metrics = {
    "local_error": cs.local_error(),
    "deviation_from_average": cs.deviation_from_average(sites),
}

print(f"A ring of {sites} integrators, gamma = {gamma}")
print(f"{'metric':24}{'band':>5}{'design':>15}{'closed form':>15}")
for metric, C in metrics.items():
    for band in (1, 2):
        cost = cs.localized_lqr(plant, C.T @ C, gamma**2, band=band).cost
        exact = cs.consensus_cost(band, gamma, metric=metric, sites=sites)
        print(f"{metric:24}{band:5}{cost:15.10f}{exact:15.10f}")

# %%
# On the infinite line, the cost of the band falls as its inverse square.

sweep = cs.band_sweep(cs.models.consensus(), cs.laplacian(), gamma**2, bands=2 ** np.arange(8) - 1)
widths = sweep.bands + 1
_, ax = plt.subplots(layout="constrained")
ax.loglog(widths, sweep.costs - sweep.centralized, "o", label="design")
ax.loglog(widths, gamma * np.pi / (24 * widths**2), label=r"$\gamma \pi / (24 (M + 1)^2)$")
ax.set(xlabel="Band plus one, $M + 1$", ylabel="Cost above the centralized one")
ax.legend()
plt.show()
