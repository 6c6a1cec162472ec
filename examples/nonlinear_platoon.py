"""
Subcontrollers on nonlinear vehicles
====================================

The design assumes double integrators. The vehicles here have air drag and engines that
saturate, and one of them starts 6 m out of place. Positions and velocities are measured from a
cruise at 25 m/s.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_spatial as cs

count, cruise, drag, limit = 12, 25.0, 4e-4, 1.5
model = cs.models.platoon(count)
spacing = cs.local_error([1, 0])
cars = cs.structured_realization(cs.localized_lqr(model, spacing.T @ spacing, 4, band=2))


def motion(t, x, u, params):
    velocity = x[1::2]
    acceleration = np.clip(u, -limit, limit) - drag * ((cruise + velocity) ** 2 - cruise**2)
    return np.column_stack([velocity, acceleration]).ravel()


signals = {"inputs": model.input_labels, "outputs": model.state_labels}
vehicles = ct.nlsys(motion, None, states=model.state_labels, name="vehicles", **signals)

# The signals' names do the wiring.
loop = ct.interconnect(
    [vehicles, *cars], inplist=[], outlist=model.state_labels + model.input_labels
)
start = np.zeros(loop.nstates)
start[model.find_state("x6[0]")] = -6
times, outputs = ct.input_output_response(
    loop, np.linspace(0, 15, 301), 0, start, solve_ivp_kwargs={"rtol": 1e-6}
)

# %%
# Saturation and drag are disturbances that the model does not know, so a little of the response
# passes the band.

positions, demands = outputs[: 2 * count : 2], outputs[2 * count :]
errors = spacing.toarray(count) @ outputs[: 2 * count]
outside = np.abs(np.arange(count) - 6) > 2
print(f"Largest demand: {abs(demands).max():.2f} m/s^2, against a limit of {limit}")
print(f"Largest movement beyond the band: {abs(positions[outside]).max():.3f} m")
print(f"Largest spacing error at the end: {abs(errors[:, -1]).max():.4f} m")

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
for car in range(4, 10):
    top.plot(times, errors[car], label=f"car {car}")
    bottom.plot(times, np.clip(demands[car], -limit, limit))
top.legend(ncols=3)
top.set_ylabel("Spacing errors [m]")
bottom.set(xlabel="Time [s]", ylabel="Engine accelerations [m/s$^2$]")
plt.show()
