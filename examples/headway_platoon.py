"""
A platoon behind a braking leader
=================================

Twelve cars each keep a time headway of one second, and hear only the car ahead. The leader brakes
from 25 to 15 m/s, and then the road climbs. No band short of the whole platoon confines a
disturbance here, so the design is a banded gain. Integral action removes the error on the slope.
"""

import control as ct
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
# quadratic cost does not ask for that, and this design misses it: car 0 amplifies the leader's
# swing, and the others nearly repeat the car ahead.

loop = ct.feedback(
    ct.ss(plant.A, np.column_stack([plant.B, errors[0]]), states, 0),
    np.eye(count + 1, count) * ct.ss(design.controller),
    1,
)
frequencies = np.geomspace(0.01, 10, 200)
swings = np.vstack([np.ones(200), abs(speeds @ loop(1j * frequencies)[:, -1])])
gains = swings[1:] / swings[:-1]
print(f"Largest gain from one car's speed to the next: {gains.max():.3f}")

_, axes = plt.subplots(3, figsize=(7, 8), layout="constrained")
axes[0].plot(times, cruise + leader, "k--", label="leader")
for car in (0, 3, 7, 11):
    axes[0].plot(times, cruise + response.by_site("x", 1)[car], label=f"car {car}")
    axes[1].plot(times, response.by_site("x", 0)[car], label=f"car {car}")
    axes[2].semilogx(frequencies, gains[car], label=f"car {car}")
axes[2].axhline(1, color="k", ls=":", label="string stable below")
axes[0].set(xlabel="Time [s]", ylabel="Speed [m/s]")
axes[1].set(xlabel="Time [s]", ylabel="Spacing error [m]")
axes[2].set(xlabel="Frequency [rad/s]", ylabel="Gain from the car ahead")
for ax in axes:
    ax.legend(ncols=2)
plt.show()
