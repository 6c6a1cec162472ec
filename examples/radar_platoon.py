"""
Noisy sensors and slow links, through to C
==========================================

Eight cars of 1 to 1.7 t run at 10 Hz, and a message takes 100 ms from one to the next. Each
has a radar, a speedometer and a rough position fix, without which no car could place itself from
nearby sensors. The controller and the estimator are both designed for the delay.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

count, period = 8, 0.1
model = cs.models.finite_platoon(np.linspace(1, 1.7, count)).sample(period)
positions, speeds = np.eye(2 * count)[0::2], np.eye(2 * count)[1::2]
gaps = (np.eye(count, k=-1) - np.eye(count)) @ positions  # car 0 looks at a steady leader
plant = cs.NetworkSystem(
    model.A,
    model.B,
    np.vstack([gaps, speeds, positions]),
    state_sites=model.state_sites,
    input_sites=model.input_sites,
    output_sites=np.tile(range(count), 3),
    graph=model.graph,
    dt=period,
)

gusts, noise = model.B, np.diag(np.repeat([0.1, 0.05, 2.0], count) ** 2)
design = cs.localized_lqr(plant, gaps.T @ gaps + speeds.T @ speeds, 1, band=2, delay=1)
estimator = cs.localized_lqe(plant, gusts, 0.3**2, noise, band=2, delay=1)
controller = cs.output_feedback(design, estimator)
print(controller)
print(f"With no band and no delay, LQG costs {controller.centralized:.4f}")

cars = cs.structured_realization(controller, form="column")
print(cs.check_realization(cars, delay=1))
with tempfile.TemporaryDirectory() as folder:
    cars.export(source := Path(folder) / "platoon.c")
    print(f"{source.name} has {len(source.read_text().splitlines()):,} lines")

# %%
# Car 3 starts 2 m too far ahead, and the estimators start from zero.

times = np.arange(300) * period
response = cs.spatial_response(cars, times, initial_state={3: [2, 0]}, noise=1, seed=0)
_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
for car in (2, 3, 4):
    top.plot(times, gaps[car] @ response.states, label=f"car {car}")
    bottom.plot(times, response.by_site("u")[car])
top.set(ylabel="Gap error [m]")
bottom.set(xlabel="Time [s]", ylabel="Force [kN]")
top.legend(ncols=3)
plt.show()
