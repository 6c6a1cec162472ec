"""Step a closed loop through time, on flat sparse matrices."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._circuits.deployment import Limits
from .._loop.closed import Loop
from .._loop.generalized import Channel
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array
from .._numerics.flows.stepping import stepper
from .._spaces.operators import block, part


class Drive(NamedTuple):
    """What acts on a loop. Signals have a row for each time."""

    # The noise that is drawn is added to it.
    w: Array
    # xd and ud.
    references: tuple[Array, Array] | None
    limits: Limits | None
    intensity: float
    generator: np.random.Generator


def run_loop(loop: Loop, z: Array, drive: Drive, step: float) -> Array:
    """Return (x, u) at each time."""
    flat = _FlatLoop(loop, drive)
    outputs = np.empty((len(drive.w), flat.Cx.shape[0] + flat.Cu.shape[0]))
    x, u = np.split(outputs, [flat.Cx.shape[0]], axis=1)
    (_run_discrete if loop.dt else partial(_run_continuous, step=step))(flat, z, x, u)
    return outputs


class _FlatLoop:
    def __init__(self, loop: Loop, drive: Drive) -> None:
        flatten = loop.space.flatten
        self.loop = loop
        self.drive = drive
        self.A, self.B, self.Cx, self.Cu = map(flatten, (loop.A, loop.B, loop.Cx, loop.Cu))
        self.forced = drive.w.any()

        # Without noise, these have no columns and nothing is drawn.
        size = np.sqrt(drive.intensity)
        columns = slice(None if drive.intensity else 0)
        self.process = size * flatten(loop.process)[:, columns]
        self.sensor = Channel(*(size * flatten(M)[:, columns] for M in loop.sensor_noise))

        self.references = []
        if drive.references:
            first = drive.references[0].shape[1] * loop.space.cells // loop.space.count
            for values, at in zip(
                drive.references, (slice(first), slice(first, None)), strict=True
            ):
                channel = (flatten(part(M, slice(None), at)) for M in loop.closure.references)
                self.references += [(Channel(*channel), values)] if values.any() else []
        if drive.limits:
            self.excess = flatten(loop.closure.excess.B)

    def update(self, update: Channel, z: Array, k: int, noise: Array) -> tuple[Array, Array]:
        """Return the state after the subcontrollers' step k, and the input that they apply."""
        following = cast(Sparse, update.B) @ z
        u = cast(Sparse, update.D) @ z
        given = [(channel, values[k]) for channel, values in self.references]
        for channel, values in [*given, *([(self.sensor, noise)] if len(noise) else [])]:
            following += channel.B @ values
            u += channel.D @ values
        if self.drive.limits is None:
            return following, u
        applied = np.clip(u, *self.drive.limits)
        return following + self.excess @ (applied - u), applied


def _run_discrete(flat: _FlatLoop, z: Array, x: Array, u: Array) -> None:
    w = flat.drive.w
    count = flat.process.shape[1]
    for k in range(len(w)):
        draws = flat.drive.generator.standard_normal(count + flat.sensor.B.shape[1])
        x[k] = flat.Cx @ z
        z, u[k] = flat.update(Channel(flat.A, flat.Cu), z, k, draws[count:])
        if count:
            w[k] += flat.process @ draws[:count]
        if count or flat.forced:
            z += flat.B @ w[k]


def _run_continuous(flat: _FlatLoop, z: Array, x: Array, u: Array, step: float) -> None:
    """Flow from one time to the next. Sampled subcontrollers make the state jump in between."""
    loop = flat.loop
    w, _, _, _, generator = flat.drive
    jump = Channel(*map(loop.space.flatten, loop.closure.state)) if loop.period else None
    noise = flat.B @ flat.process
    if jump is None:
        noise = block([[noise, flat.sensor.B]])
    advance = stepper(flat.A, step, noise, generator, loop.action)

    # Continuous subcontrollers take their references as the plant takes w.
    references = flat.references if jump is None else []
    forced = flat.forced or bool(references)

    def forcing(k: int) -> Array:
        return sum((channel.B @ values[k] for channel, values in references), flat.B @ w[k])

    following = forcing(0)
    for k in range(len(w)):
        if jump is not None and k % round(loop.period / step) == 0:
            z, _ = flat.update(jump, z, k, generator.standard_normal(flat.sensor.B.shape[1]))
        x[k] = flat.Cx @ z
        u[k] = sum((channel.D @ values[k] for channel, values in references), flat.Cu @ z)
        if flat.drive.limits:
            # The held input is the command plus the excess, which round-off may leave outside.
            u[k] = np.clip(u[k], *flat.drive.limits)
        present = following
        following = forcing(min(k + 1, len(w) - 1)) if forced else present
        z, means = advance(z, (present, following) if forced else None)
        if flat.process.shape[1]:
            w[k] += flat.process @ means[: flat.process.shape[1]]
