"""Simulation of a design on sparse matrices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arguments import count, is_table, number, real_array, require_shape
from .._circuits.deployment import Deployment, Design, Limits
from .._circuits.inlets import SETPOINT
from .._limits import RESPONSE_SIZE
from .._loop.closed import Loop, close_loop, designed_loop
from .._loop.scenario import (
    LostLike,
    Measured,
    read_scenario,
    warn_of_missing_links,
    warn_of_noise_scale,
)
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array
from .._problem.locality import DelayLike
from .._realization.entry import as_deployment
from .._realization.subcontrollers import StructuredRealization
from .._spaces.operators import block, part, peak, transposed
from .._spaces.signals import Signals
from .._spaces.space import OperatorLike
from .._storage import record_of
from .._types import SiteLike
from .response import SpatialResponse, Targets, with_targets
from .running import Drive, run_loop

SignalLike: TypeAlias = ArrayLike | Mapping[SiteLike, ArrayLike]
# Times that differ by less than these shares of a step are equally spaced, and on the period.
_EQUAL_STEPS, _ON_PERIOD = 1e-6, 1e-9
# A localized design's own loop shows its start as given, up to this much round-off.
_IDENTITY = 1e-9


def spatial_response(
    design: Design | StructuredRealization,
    timepts: ArrayLike,
    *,
    impulse: SiteLike = None,
    channel: int = 0,
    initial_state: SignalLike | None = None,
    disturbance: SignalLike | None = None,
    noise: float = 0,
    seed: int | np.random.Generator | None = None,
    plant: ct.LTI | None = None,
    B1: OperatorLike | None = None,
    measure: Measured | None = None,
    delay: DelayLike | None = None,
    lost: LostLike = (),
    setpoint: SignalLike | None = None,
    feedforward: SignalLike | None = None,
) -> SpatialResponse:
    """Simulate a closed loop without dense flat matrices. Causes may be given together.

    Parameters
    ----------
    design : design or StructuredRealization
        The controller, which starts at rest. Its limits are simulated, and need discrete time.
    timepts : array_like
        Equally spaced times. In discrete time the step is dt; for sampled subcontrollers on a
        continuous plant it divides their period.
    impulse : site, optional
        The site that gets an impulse of unit area at the first time.
    channel : int, optional
        Which of that site's disturbances it is.
    initial_state : array_like or dict, optional
        The plant's flat state, or the model's states for some sites.
    disturbance : array_like or dict, optional
        The flat w with a column for each time, or its rows for some sites. In continuous time
        it is interpolated linearly, as in `control.forced_response`.
    noise : float, optional
        The intensity of white noise in w, and in the sensors under output feedback; 1 is what
        the cost assumes. It has that power at any time step. In continuous time the response's
        ``inputs`` hold its mean over the step that follows.
    seed : int or numpy.random.Generator, optional
        The seed of the noise.
    plant, B1, measure, delay, lost : optional
        The loop, as for `check_realization`.
        A design on the infinite lattice needs a finite plant.
    setpoint, feedforward : array_like or dict, optional
        xd and ud, shaped like `disturbance`, for subcontrollers with ``setpoints=True``.

    Returns
    -------
    SpatialResponse

    See Also
    --------
    check_realization

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(9), cs.laplacian(), 1, band=1)
    >>> response = cs.spatial_response(design, np.linspace(0, 5, 51), impulse=4)
    >>> np.flatnonzero(response.by_site().any(axis=1))
    array([3, 4, 5])
    """
    method = record_of(design) if isinstance(design, Design) else None
    as_designed = (
        all(item is None for item in (plant, B1, measure, delay))
        and isinstance(lost, tuple | list)
        and not lost
    )
    deployment = None
    if method and as_designed and not method.problem.physical and (exact := method.closed_loops()):
        loop = designed_loop(method.problem, exact[0])
    else:
        deployment = as_deployment(design, "design")
        scenario = read_scenario(deployment, plant, B1, measure, delay, lost)
        loop = close_loop(deployment, scenario)
    loop.space.require_finite("a simulation, whose plant= may be a finite copy of the model,")

    times, step = _read_times(timepts, loop)
    states, _, inputs, disturbances, _ = loop.signals
    signals = {"x": states, "u": inputs, "w": disturbances}
    if deployment and SETPOINT in deployment.inlets:
        signals["setpoint"] = replace(deployment.inlets[SETPOINT], space=inputs.space)
    elif setpoint is not None or feedforward is not None:
        raise ValueError(
            f"{'feedforward' if setpoint is None else 'setpoint'} was given, but the "
            "subcontrollers have no setpoints; simulate structured_realization(design, "
            "setpoints=True)"
        )
    _require_size(len(times), signals)
    if seed is not None and not noise:
        raise ValueError("seed was given without noise; pass noise=1 for unit white noise")
    causes = impulse, initial_state, disturbance, setpoint, feedforward
    limits = _read_limits(deployment, loop)
    if all(cause is None for cause in causes) and not noise and limits is None:
        raise ValueError(
            "nothing excites the loop; pass impulse, initial_state, disturbance, setpoint or noise"
        )
    level, generator = _read_noise(noise, seed)

    w = _read_history(disturbance, "disturbance", disturbances, len(times))
    references = None
    if "setpoint" in signals:
        wanted = _read_history(setpoint, "setpoint", signals["setpoint"], len(times))
        references = wanted, _read_history(feedforward, "feedforward", inputs, len(times))
    entry, B, Cx = (loop.space.flatten(item) for item in (loop.entry, loop.B, loop.Cx))
    start = entry @ _read_start(initial_state, loop, Cx @ entry)
    if impulse is not None:
        place = _channel(loop, impulse, channel)
        if loop.dt:
            w[0, place] += 1 / float(loop.dt)
        else:
            start = start + B[:, [place]].toarray()[:, 0]
    if deployment:
        warn_of_missing_links(deployment, scenario)
        if level:
            warn_of_noise_scale(deployment, scenario)

    outputs = run_loop(loop, start, Drive(w, references, limits, level, generator), step)
    response = SpatialResponse(times, outputs.T, w.T, signals)
    return with_targets(response, _targets(loop, signals, references, limits))


def _require_size(times: int, signals: dict[str, Signals]) -> None:
    if (size := times * sum(item.count for item in signals.values())) > RESPONSE_SIZE:
        raise ValueError(
            f"timepts asks for {size:,} numbers, and the limit is {RESPONSE_SIZE:,}; take fewer "
            "times or sites"
        )


def _read_history(value: object, name: str, signals: Signals, times: int) -> Array:
    """Return a signal with a row for each time."""
    if value is None:
        return np.zeros((times, signals.count))
    return _read_flat(value, name, signals, times).T


def _read_limits(deployment: Deployment | None, loop: Loop) -> Limits | None:
    if deployment is None or deployment.limits is None:
        return None
    if not loop.step:
        raise ValueError(
            "design has limits, which are simulated for discrete subcontrollers only; pass "
            "design.sample(Ts), or wire it with its limiters for ct.input_output_response"
        )
    if loop.closure.algebraic is not None:
        raise ValueError(
            "design has limits and a direct term, and plant's D closes an algebraic loop through "
            "them; give the sensors a small lag"
        )
    return deployment.limits.flat(loop.signals.inputs.count)


def _targets(
    loop: Loop,
    signals: dict[str, Signals],
    references: tuple[Array, Array] | None,
    limits: Limits | None,
) -> Targets:
    """Collect what the plots need to show the setpoints and the limits."""
    low, high = limits or (None, None)
    if references is None:
        return Targets(None, None, low, high)
    sensors = None
    if signals["setpoint"].prefix == "yd":
        # The setpoints are on the outputs, which follow from the x and u that the response holds.
        plant = loop.closure.plant
        n = loop.entry.shape[1]
        from_x = part(plant.C2, slice(None), slice(n)) @ transposed(loop.Cx @ loop.entry)
        sensors = block([[loop.space.flatten(from_x), loop.space.flatten(plant.D22)]])
    return Targets(references[0].T, sensors, low, high)


def _read_times(timepts: ArrayLike, loop: Loop) -> tuple[Array, float]:
    times = real_array(timepts, "timepts").ravel()
    if len(times) < 2:
        raise ValueError("timepts needs at least two times; pass np.linspace(0, end, count)")
    step = (times[-1] - times[0]) / (len(times) - 1)
    if step <= 0 or not np.allclose(np.diff(times), step, rtol=_EQUAL_STEPS, atol=0):
        raise ValueError("timepts must increase in equal steps; pass np.linspace(0, end, count)")
    if loop.dt and loop.dt is not True and abs(step / loop.dt - 1) > _ON_PERIOD:
        raise ValueError(f"timepts has the step {step:g}, but dt is {loop.dt:g}; make them equal")
    steps = loop.period / step
    if abs(steps - round(steps)) > _ON_PERIOD * steps:
        raise ValueError(
            f"timepts has the step {step:g}, which does not divide the sampling period "
            f"{loop.period:g}; make the period a whole number of steps"
        )
    return times, step


def _read_flat(value: object, name: str, signals: Signals, columns: int) -> Array:
    """Read a site-major array, or a dict with the rows of some sites."""
    parts = value.items() if is_table(value) else [(None, value)]
    table = np.zeros((signals.count, columns))
    for site, given in parts:
        rows = (
            slice(None)
            if site is None
            else signals.at(signals.space.locate(site, f"{name}'s site"))
        )
        array = real_array(given, name)
        shape = table[rows].shape
        if array.size == np.prod(shape) and 1 in shape:
            array = array.reshape(shape)
        why = "a row for each signal" + ", and a column for each time" * (columns > 1)
        require_shape(np.atleast_2d(array).shape[-2:], shape, name, why)
        table[rows] += array.reshape(shape)
    return table


def _read_start(value: object, loop: Loop, shown: Sparse) -> Array:
    """Return the plant's state. `shown` maps it to the model's states and integrals."""
    size = shown.shape[1]
    if value is None:
        return np.zeros(size)
    if not is_table(value):
        start = real_array(value, "initial_state").ravel()
        require_shape(
            (len(start), 1), (size, 1), "initial_state", "an entry for each state of plant"
        )
        return start
    wanted = _read_flat(value, "initial_state", loop.signals.physical, 1)[:, 0]
    shown = shown[
        np.resize(
            np.arange(loop.signals.states.size) < loop.signals.physical.size,
            loop.signals.states.count,
        )
    ]
    if shown.shape[0] == size and peak(shown - sparse.eye_array(size)) < _IDENTITY:
        return wanted
    try:
        # The smallest state of the plant that shows as the given one.
        return shown.T @ splu(sparse.csc_array(shown @ shown.T)).solve(wanted)
    except RuntimeError:
        raise ValueError(
            "initial_state cannot be set by site, as plant's outputs depend on each other; pass "
            "the flat state of plant"
        ) from None


def _channel(loop: Loop, impulse: SiteLike, channel: int) -> int:
    own = loop.signals.disturbances.at(loop.signals.states.space.locate(impulse, "impulse"))
    if count(channel, "channel") >= len(own):
        raise IndexError(
            f"channel {channel} is out of range, as site {impulse} has {len(own)} disturbances; "
            "count them from 0, by the columns of B1"
        )
    return int(own[int(channel)])


def _read_noise(
    intensity: float, seed: int | np.random.Generator | None
) -> tuple[float, np.random.Generator]:
    level = number(intensity, "noise")
    if level < 0:
        raise ValueError("noise is negative; pass an intensity of zero or more")
    try:
        return level, np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed is {seed!r}; pass a nonnegative integer or a Generator") from None
