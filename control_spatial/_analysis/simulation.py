"""Simulation of a design on sparse matrices."""

from collections.abc import Mapping

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from .._arguments import count, is_table, number, real_array, require_shape
from .._circuits.deployment import Design
from .._circuits.links import slowed
from .._limits import RESPONSE_SIZE
from .._loop.closed import FeedbackLoop, close_loop, designed_loop
from .._loop.real_plant import Measured
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array
from .._numerics.flows.stepping import stepper
from .._problem.locality import DelayLike
from .._realization.from_design import as_deployment
from .._realization.subcontrollers import StructuredRealization
from .._spaces.operators import block, peak
from .._spaces.signals import Signals
from .._spaces.space import OperatorLike
from .._storage import record_of
from .._types import SiteLike
from .response import SpatialResponse


def spatial_response(
    design: Design | StructuredRealization,
    timepts: ArrayLike,
    *,
    impulse: SiteLike = None,
    channel: int = 0,
    initial_state: ArrayLike | Mapping[SiteLike, ArrayLike] | None = None,
    disturbance: ArrayLike | Mapping[SiteLike, ArrayLike] | None = None,
    noise: float = 0,
    seed: int | np.random.Generator | None = None,
    plant: ct.LTI | None = None,
    B1: OperatorLike | None = None,
    measure: Measured | None = None,
    delay: DelayLike | None = None,
) -> SpatialResponse:
    """Simulate a closed loop without dense flat matrices. Causes given together add up.

    Parameters
    ----------
    design : design or StructuredRealization
        The controller, which starts at rest.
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
    plant, B1, measure, delay : optional
        The loop, as for `check_realization`.
        A design on the infinite lattice needs a finite plant.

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
    if (
        method
        and all(item is None for item in (plant, B1, measure, delay))
        and not method.problem.physical
        and (promised := method.closed_loops())
    ):
        loop = designed_loop(method.problem, promised[0])
    else:
        loop = close_loop(slowed(as_deployment(design, "design"), delay), plant, B1, measure)
    loop.space.require_finite("a simulation, whose plant= may be a finite copy of the model,")
    times, step = _read_times(timepts, loop)
    signals = {"x": loop.states, "u": loop.inputs, "w": loop.disturbances}
    if (size := len(times) * sum(item.count for item in signals.values())) > RESPONSE_SIZE:
        raise ValueError(
            f"timepts asks for {size:,} numbers, and the limit is {RESPONSE_SIZE:,}; take fewer "
            "times or sites"
        )
    if seed is not None and not noise:
        raise ValueError("seed was given without noise; pass noise=1 for unit white noise")
    if impulse is None and initial_state is None and disturbance is None and not noise:
        raise ValueError(
            "nothing excites the loop; pass impulse, initial_state, disturbance or noise"
        )

    level, generator = _read_noise(noise, seed)
    w = np.zeros((len(times), loop.disturbances.count))
    if disturbance is not None:
        w = _read_flat(disturbance, "disturbance", loop.disturbances, len(times)).T
    entry, B, Cx = (loop.space.flatten(item) for item in (loop.entry, loop.B, loop.Cx))
    start = entry @ _read_start(initial_state, loop, Cx @ entry)
    if impulse is not None:
        place = _channel(loop, impulse, channel)
        if loop.dt:
            w[0, place] += 1 / float(loop.dt)
        else:
            start = start + B[:, [place]].toarray()[:, 0]
    outputs = _run(loop, start, w, step, level, generator)
    return SpatialResponse(times, outputs.T, w.T, signals)


def _run(
    loop: FeedbackLoop,
    z: Array,
    w: Array,
    step: float,
    level: float,
    generator: np.random.Generator,
) -> Array:
    """Return (x, u) at each time, and add the noise to `w`."""
    flat = loop.space.flatten
    size = np.sqrt(level)
    A = flat(loop.A)
    B = flat(loop.B)
    C = block([[flat(loop.Cx)], [flat(loop.Cu)]])
    shaping = size * (
        sparse.eye_array(w.shape[1], format="csr") if loop.process is None else flat(loop.process)
    )
    sensor = (
        sparse.csr_array((len(z), 0))
        if loop.sensor is None or not level
        else size * flat(loop.sensor)
    )
    jump = None if loop.jump is None else flat(loop.jump)
    N = sparse.csr_array((len(z), 0))
    if level:
        N = block([[B @ shaping, sensor]]) if jump is None else B @ shaping
    advance = None if loop.dt else stepper(A, step, N, generator, loop.action)
    outputs = np.empty((len(w), C.shape[0]))
    forced = w.any()
    following = B @ w[0]
    for k in range(len(w)):
        if jump is not None and k % round(loop.period / step) == 0:
            z = jump @ z + sensor @ generator.standard_normal(sensor.shape[1])
        outputs[k] = C @ z
        present = following
        following = B @ w[min(k + 1, len(w) - 1)] if forced else present
        if advance:
            z, draws = advance(z, (present, following) if forced else None)
        else:
            draws = generator.standard_normal(N.shape[1])
            z = A @ z + present + N @ draws
        if level:
            w[k] += shaping @ draws[: shaping.shape[1]]
    return outputs


def _read_times(timepts: ArrayLike, loop: FeedbackLoop) -> tuple[Array, float]:
    times = real_array(timepts, "timepts").ravel()
    if len(times) < 2:
        raise ValueError("timepts needs at least two times; pass np.linspace(0, end, count)")
    step = (times[-1] - times[0]) / (len(times) - 1)
    if step <= 0 or not np.allclose(np.diff(times), step, rtol=1e-6, atol=0):
        raise ValueError("timepts must increase in equal steps; pass np.linspace(0, end, count)")
    if loop.dt and loop.dt is not True and abs(step / loop.dt - 1) > 1e-9:
        raise ValueError(f"timepts has the step {step:g}, but dt is {loop.dt:g}; make them equal")
    steps = loop.period / step
    if abs(steps - round(steps)) > 1e-9 * steps:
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


def _read_start(value: object, loop: FeedbackLoop, shown: Sparse) -> Array:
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
    wanted = _read_flat(value, "initial_state", loop.physical, 1)[:, 0]
    shown = shown[np.resize(np.arange(loop.states.size) < loop.physical.size, loop.states.count)]
    if shown.shape[0] == size and peak(shown - sparse.eye_array(size)) < 1e-9:
        return wanted
    try:
        # The smallest state of the plant that shows as the given one.
        return shown.T @ splu(sparse.csc_array(shown @ shown.T)).solve(wanted)
    except RuntimeError:
        raise ValueError(
            "initial_state cannot be set by site, as plant's outputs depend on each other; pass "
            "the flat state of plant"
        ) from None


def _channel(loop: FeedbackLoop, impulse: SiteLike, channel: int) -> int:
    own = loop.disturbances.at(loop.states.space.locate(impulse, "impulse"))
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
