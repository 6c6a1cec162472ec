"""
Tune theta for the peak spacing error
=====================================

Every stable theta gives a stabilizing controller with theta's band, so an optimizer can search
freely. Here it lowers the largest spacing error after a push on one vehicle, without using more
peak force than the H2 design does.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

import control_spatial as cs

plant, force = cs.models.platoon(9), [[0], [1]]
spacing = cs.local_error([1, 0])
design = cs.localized_lqr(plant, spacing.T @ spacing, 9, band=1, B1=force)
family = cs.explicit_parameterization(plant)
times = np.linspace(0, 20, 201)

# The push is a velocity disturbance, so only that column of theta matters.
basis = [
    cs.BandedTF({offset: ct.tf(1, [1, 0.8]) ** order * np.array([[0, 1]])}, sites=9)
    for offset in (-1, 0, 1)
    for order in (1, 2, 3, 4)
]


def push(theta):
    """Return all spacing errors and all forces after a push on vehicle 0."""
    phi_x, phi_u = family.closed_loops(theta)
    loops = spacing * phi_x, phi_u
    return np.array([ct.impulse_response(G, times, input=1).outputs[:, 0] for G in loops])


# %%
# The responses are affine in theta, so the best combination solves a linear program: minimize
# a bound on every spacing error, with a fixed bound on every force.

start = push(design.theta)
effects = np.array([push(design.theta + term) - start for term in basis]).reshape(len(basis), 2, -1)
errors, forces = start.reshape(2, -1)
rows, limits = [], []
for sign in (1, -1):
    rows.append(np.column_stack([sign * effects[:, 0].T, -np.ones(len(errors))]))
    rows.append(np.column_stack([sign * effects[:, 1].T, np.zeros(len(forces))]))
    limits += [-sign * errors, np.abs(forces).max() - sign * forces]
objective = np.eye(len(basis) + 1)[-1]
best = optimize.linprog(objective, np.vstack(rows), np.concatenate(limits), bounds=(None, None))
theta = sum((weight * term for weight, term in zip(best.x[:-1], basis, strict=True)), design.theta)

tuned = push(theta)
for name, (error, effort) in (("H2 design", start), ("Tuned", tuned)):
    print(f"{name:10} peak spacing error {abs(error).max():.3f}, force {abs(effort).max():.3f}")
cars = cs.structured_realization(*family.closed_loops(theta))
print(cs.check_realization(cars, plant, spacing.T @ spacing, 9, B1=force))

_, axes = plt.subplots(2, sharex=True, layout="constrained")
for ax, before, after, name in zip(axes, start, tuned, ("Spacing error", "Force"), strict=True):
    ax.plot(times, before[0], "--", label="$H_2$ design")
    ax.plot(times, after[0], label="tuned")
    ax.set_ylabel(f"{name} of vehicle 0")
axes[0].legend()
axes[1].set_xlabel("Time")
plt.show()
