"""
A droop for IEEE 39 and its outages
===================================

Ten generators each measure their own speed, 50 times a second. Their gains are tuned for the whole
grid and for the loss of any one line that does not split it, with a disk margin in every case. No
sensor sees the common angle, so it is left out as drift.
"""

import matplotlib.pyplot as plt
import numpy as np
from pypower.case39 import case39
from scipy.sparse.csgraph import connected_components

import control_spatial as cs

STATUS = 10  # the column of a MATPOWER branch that switches it on


def grid(outage=None):
    case = case39()
    if outage is not None:
        case["branch"][outage, STATUS] = 0
    model = cs.models.power_grid(case)
    speeds = 1.0 * (model.B.T != 0)
    sites = {"state_sites": model.state_sites, "input_sites": model.input_sites}
    return cs.NetworkSystem(model.A, model.B, speeds, **sites, graph=model.graph)


whole = grid()
outages = [grid(line) for line in range(len(case39()["branch"]))]
outages = [each for each in outages if connected_components(each.graph)[0] == 1]
loads = cs.models.power_grid(case39(), actuated="all").B

Q, margin = whole.C.T @ whole.C, cs.specs.DiskMargin(1.2)
loop = {"band": 0, "Ts": 0.02, "B1": loads}
nominal = cs.tune(whole, Q, 0.01, **loop)
robust = cs.tune(whole, Q, 0.01, scenarios=outages, specs=[margin], **loop)
print(robust)

# %%
# The droop that knows only the whole grid costs a little less, and has less margin in every case.

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for name, design in {"whole grid, no margin": nominal, "all outages, with margin": robust}.items():
    checks = [cs.check_realization(design, each, specs=[margin]) for each in [whole, *outages]]
    left.plot([check.cost for check in checks], ".", label=name)
    right.plot([check.specs[0].value for check in checks], ".")
right.axhline(margin.size, color="k", linestyle=":")
left.set(xlabel="Outage (0 is none)", ylabel="Cost per bus")
right.set(xlabel="Outage (0 is none)", ylabel="Disk margin", ylim=(0, 1.5))
left.legend(title="Tuned for", loc="center right")
print("Droop of each generator:", np.round(robust.gain.diagonal(), 2))
plt.show()
