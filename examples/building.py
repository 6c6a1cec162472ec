"""
A building with a thermostat schedule
=====================================

Thirty zones each have a thermometer and a heater of 0 to 2 kW, and talk to the zones beside them
every five minutes. It is -8 °C outside. The heaters saturate each morning and switch off each
evening, and the integrators must not wind up meanwhile.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

ZONES, HOUR, OUTDOORS = 30, 3600, -8
house = cs.models.building()
heat = np.diag(np.tile([1 / 3e5, 1 / 5e6], ZONES))  # one watt into each air and each wall

# The weights are on the air, not on the walls, and then on the integrals of the air.
Q = np.diag([*np.tile([1, 0], ZONES), *[HOUR**-2] * ZONES])
law = cs.banded_lqr(house, Q, 500**-2, band=1, B1=heat, integral_action=house.C)
estimator = cs.banded_lqe(house, heat, 2.4e7, 3, band=1)
design = cs.output_feedback(law, estimator)
zones = cs.structured_realization(design, setpoints=True, limits=(0, 2000)).sample(300)
print(cs.check_realization(zones))

# %%
# Zones want 20 to 23 °C from 7 to 18 o'clock, and 16 °C otherwise. The model counts temperatures
# from the outdoors, and a setpoint is given for both the air and the wall.

times = np.arange(3 * 288) * 300
hours = times / HOUR
day = (hours % 24 >= 7) & (hours % 24 < 18)
wanted = np.where(day, 20 + np.arange(ZONES)[:, None] % 4, 16) - OUTDOORS
start = np.full(2 * ZONES, 16 - OUTDOORS)
run = cs.spatial_response(zones, times, setpoint=wanted.repeat(2, axis=0), initial_state=start)
overshoot = (run.by_site() - wanted)[:, day & (hours > 24)].max()
print(f"Largest overshoot by day, from the second day on: {overshoot:.3f} K")

_, (top, bottom) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
run.plot("x", ax=top, sites=[(0, 0), (2, 3)], label="Air above outdoors [K]")
run.plot("u", ax=bottom, sites=[(0, 0), (2, 3)], label="Heater [W]")
top.set(xlabel="")
bottom.set_xticks(np.arange(0, 73, 12) * HOUR, np.arange(0, 73, 12))
bottom.set(xlabel="Time [h]")
plt.show()
