"""
Cruise control with a late radio
================================

Each car has a radar and an accelerometer, and hears the acceleration of the car ahead two periods
late. One gain is tuned on the infinite line for a slow and a quick engine, and then laid on 20
cars. Is the platoon string stable, and does it stay so when the radio fails?
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

HEADWAY, COUNT = 0.7, 20
# The state is (spacing error, speed, acceleration). The second sensor is the relative speed.
sensors = cs.Kernel({0: np.diag([1, -1, 1]), 1: np.diag([0, 1, 0])})
engine = [[0], [0], [1]]


def line(lag):
    own = [[0, -1, -HEADWAY], [0, 0, 1], [0, 0, -1 / lag]]
    ahead = [[0, 1, 0], [0, 0, 0], [0, 0, 0]]
    return cs.SpatiallyInvariantSystem({0: own, 1: ahead}, [0, 0, 1 / lag], sensors)


# A car reads its own three sensors, and the last one of the car ahead.
mask = cs.Kernel({0: [[1, 1, 1]], 1: [[0, 0, 1]]})
Q = sensors.T @ sensors
loop = {"Ts": 0.1, "delay": 2, "B1": engine}
design = cs.tune(line(0.5), Q, 1, mask=mask, scenarios=[line(0.1)], **loop)
print(design)

# %%
# On a chain, the first car follows a leader at a steady speed, and has no radio to listen to.

hears = np.eye(COUNT, k=-1)
model = cs.models.headway_platoon(COUNT, HEADWAY, 0.5, graph=hears)
C = np.kron(np.eye(COUNT), sensors[0]) + np.kron(hears, sensors[1])
sites = {"state_sites": model.state_sites, "input_sites": model.input_sites}
chain = cs.NetworkSystem(model.A, model.B, C, **sites, output_sites=model.state_sites, graph=hears)
cars = cs.structured_realization(design, plant=chain)

failures = {"with the radio": [], "without it": [(n, n + 1) for n in range(COUNT - 1)]}
ratios = {}
for name, lost in failures.items():
    check = cs.check_realization(cars, lost=lost, specs=[cs.specs.StringStable([0, 0, 1])])
    ratios[name] = check.specs[0]
    print(f"{name}: {ratios[name]}")

# %%
# On the left is the ratio of one car's acceleration to that of the car ahead. On the right the
# first car brakes, and each of the others answers with its hardest braking.

times = np.arange(400) * 0.1
braking = {0: -4.0 * (times < 2)}
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for name, lost in failures.items():
    ratios[name].plot(ax=left, label=name)
    response = cs.spatial_response(cars, times, disturbance=braking, lost=lost)
    right.plot(abs(response.by_site("x", 2)).max(axis=1), ".-", label=name)
left.set(xlim=(0.01, 1), ylim=(0.99, 1.005))
right.set(xlabel="Car", ylabel="Peak acceleration [m/s²]", xticks=range(0, COUNT, 5))
right.legend()
plt.show()
