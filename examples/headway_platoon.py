"""
A platoon behind a braking leader
=================================

Twelve cars each keep a time headway of one second, and hear only the car ahead. The leader brakes
from 25 to 15 m/s, and then the road climbs. No band short of the whole platoon confines a
disturbance here, so the design is a banded gain. Integral action removes the error on the slope.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

count, cruise = 12, 25
plant = cs.models.headway_platoon(count, headway=1, lag=0.5, graph=np.eye(count, k=-1))
states = np.eye(3 * count)
errors, speeds = states[0::3], states[1::3]

# The leader's speed enters the first spacing error. A push changes a car's speed, and with it the
# distance that the car wants.
pushes = (speeds - errors).T

# The integrals of the spacing errors follow the states.
Q, noise = np.diag([*np.tile([1, 0.1, 1], count), *[0.05] * count]), np.hstack([pushes, errors.T])
design = cs.banded_lqr(plant, Q, 1, band=1, B1=noise, integral_action=errors)
print(design)
cars = cs.structured_realization(design).sample(0.1)
print(cs.check_realization(cars))

# %%
# The leader brakes after 5 s, and from 50 s on a slope of 4% pushes on every car.

times = np.arange(900) * 0.1
leader, slope = np.interp(times, [5, 10], [0, -10]), -0.04 * 9.81 * (times > 50)
B1 = np.column_stack([errors[0], pushes.sum(axis=1)])
response = cs.spatial_response(cars, times, B1=B1, disturbance=[leader, slope])
print(f"Largest spacing error at the end: {abs(response.by_site()[:, -1]).max():.3f} m")

# %%
# The platoon is string stable if no car swings more than the one ahead, at any frequency. A
# quadratic cost does not ask for that, so the check is asked.

spec = cs.specs.StringStable([0, 1, 0])
ratio = cs.check_realization(cars, B1=errors[:1].T, specs=[spec]).specs[0]
print(ratio)

_, axes = plt.subplots(3, figsize=(7, 8), layout="constrained")
axes[0].plot(times, cruise + leader, "k--", label="leader")
for car in (0, 3, 7, 11):
    axes[0].plot(times, cruise + response.by_site("x", 1)[car], label=f"car {car}")
    axes[1].plot(times, response.by_site("x", 0)[car], label=f"car {car}")
axes[0].set(xlabel="Time [s]", ylabel="Speed [m/s]")
axes[1].set(xlabel="Time [s]", ylabel="Spacing error [m]")
axes[0].legend(ncols=2)
ratio.plot(ax=axes[2])
plt.show()
