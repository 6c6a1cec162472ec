"""Close subcontrollers around a plant, which may differ from the model that they were made for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np
from scipy import sparse

from .._arguments import shared_timebase
from .._circuits.assembly import loop_action
from .._circuits.deployment import Deployment
from .._numerics.arrays.sparsity import selection
from .._numerics.flows.stepping import Action
from .._problem.problem import Problem
from .._spaces.graph import Graph
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, block, is_zero, part
from .._spaces.signals import Signals
from .._spaces.space import Operator, OperatorLike, Space
from .._types import Timebase
from .real_plant import (
    Measured,
    carrier,
    entering,
    plant_disturbance,
    plant_under_test,
    sensor_reading,
    sites_for,
    state_reading,
)


class FeedbackLoop(NamedTuple):
    """A closed loop with the state z, from a disturbance w to the model's x and u.

    The plant's states enter z through `entry`, and w through B. Unit white noise makes w through
    `process`, and enters z as sensor noise through `sensor`. Sampled subcontrollers on a continuous
    plant apply `jump` to z once a `period`. The operators are on `space`, and the signals are on
    the model's sites; `states` includes the integrals of integral action, and `physical` does not.
    """

    space: Space
    A: Operator
    entry: Operator
    B: Operator
    Cx: Operator
    Cu: Operator
    dt: Timebase
    states: Signals
    physical: Signals
    inputs: Signals
    disturbances: Signals
    process: Operator | None = None
    sensor: Operator | None = None
    jump: Operator | None = None
    period: float = 0.0
    # A faster way to multiply a flat z by A.
    action: Callable[[], Action] | None = None

    def carry(self, operator: Operator) -> Operator:
        """Bring an operator on the model's sites to `space`."""
        return carrier(self.inputs.space, self.space)(operator)

    def noise(self) -> Operator:
        """Return how the white noise that acts between jumps enters z."""
        driven = self.B if self.process is None else self.B @ self.process
        return (
            driven
            if self.sensor is None or self.jump is not None
            else block([[driven, self.sensor]])
        )


def designed_loop(problem: Problem, closed_loops: Quadruple) -> FeedbackLoop:
    """Return the loop that a design promises, in which the band holds exactly."""
    A, B, C, _ = closed_loops
    plant = problem.plant
    signals = (plant.states, plant.states, plant.inputs, problem.disturbances)
    n = plant.states.size
    Cx, Cu = (part(C, rows, slice(None)) for rows in (slice(n), slice(n, None)))
    return FeedbackLoop(plant.space, A, B, B @ problem.B1, Cx, Cu, plant.dt, *signals)


def close_loop(
    deployment: Deployment,
    given: ct.LTI | None = None,
    B1: OperatorLike | None = None,
    measure: Measured | None = None,
) -> FeedbackLoop:
    problem = deployment.problem
    sensing = deployment.sensing
    controller = deployment.controller
    plant = plant_under_test(deployment, given)
    sites = sites_for(controller, plant)
    space = sites if sites.invariant and plant.space == sites else Graph.isolated(sites.count)
    carry = carrier(sites, space)
    circuit = deployment.subcontrollers.circuit
    A, B, C, D = own = Quadruple(*map(carrier(plant.space, space), plant.operators))
    Ak, Bk, Ck, Dk = map(carry, controller.operators)
    n, m = B.shape
    k = Ak.shape[0]
    if m != Dk.shape[0]:
        raise ValueError(
            f"plant has {m} inputs, and the subcontrollers write {Dk.shape[0]}; give it the "
            "inputs of the model"
        )
    physical = _moved(problem.actual.states if problem else controller.inputs, sites)
    states = _moved(problem.plant.states, sites) if problem else physical
    wanted = physical.size if space.invariant else physical.count
    if sensing:
        C, D = sensor_reading(space, own, Dk.shape[1], measure)
        shown = space.identity(n)
        if n != wanted:
            # Nothing says which of this plant's states are the model's.
            states = physical = (
                replace(plant.states, space=sites)
                if plant.space.count == sites.count
                else Signals.each(space, n, "x")
            )
            problem = None
    else:
        usual = carry(problem.actual.operators.C) if problem else None
        C = shown = state_reading(space, own, wanted, measure, usual)
        D = space.zeros(wanted, m)
    Cx = block([[shown, space.zeros(shown.shape[0], k)]])
    integrals = space.zeros(0, n + k)
    if problem and problem.physical:
        held = carry(sites.local(selection(circuit.integrators, controller.states.size)))
        integrals = block([[space.zeros(held.shape[0], n), held]])
    order = _site_order(space, physical, states)
    Cx = order @ block([[Cx], [integrals]])
    entry = space.identity(n + k, n)
    if B1 is None and problem:
        split = order.T @ carry(problem.B1)
        disturbances = _moved(problem.disturbances, sites)
        enters = entering(space, shown) @ part(split, slice(wanted), slice(None))
        enters = entry @ enters + integrals.T @ part(split, slice(wanted, None), slice(None))
    else:
        enters, disturbances = plant_disturbance(
            1 if B1 is None else B1, plant, space, physical, shown
        )
        enters = entry @ enters
    command = block([[Dk @ C, Ck]])
    update = block([[Bk @ C, Ak]])
    if not is_zero(D):
        # An estimator has no direct term, so the sensors' own closes no algebraic loop.
        update = update + Bk @ D @ command
    process = sensor = None
    if sensing:
        process = carry(sensing.process)
        sensor = Bk @ carry(sensing.sensor)
        process = process if process.shape[0] == enters.shape[1] else None
        sensor = block([[space.zeros(n, sensor.shape[1])], [sensor]])
        if controller.dt and deployment.problem and not deployment.problem.discrete:
            # A sample is the mean of the white noise over a period.
            sensor = sensor * controller.dt**-0.5
    signals = (states, physical, _moved(controller.outputs, sites), disturbances)
    free = block([[A, space.zeros(n, k)]])
    if not (controller.dt and plant.dt == 0):
        dt = shared_timebase(plant.dt, controller.dt, "plant and the subcontrollers")
        closed = block([[free + B @ command], [update]])
        fast = isinstance(sites, Lattice) and not dt and not sensing
        action = (
            partial(loop_action, circuit, sites, *map(space.flatten, (A, B, C)))
            if fast and not space.invariant
            else None
        )
        return FeedbackLoop(
            space, closed, entry, enters, Cx, command, dt, *signals, process, sensor, action=action
        )
    if controller.dt is True:
        raise ValueError("plant is continuous, and dt=True gives no period; design with a number")
    # The input that is held between samples joins the state.
    grow = space.identity(n + k + m, n + k)
    hold = block([[space.zeros(m, n + k), space.identity(m)]])
    flow = space.identity(n + k + m, n) @ block([[free, B]])
    jump = block([[space.identity(n, n + k)], [update], [command]]) @ grow.T
    sensor = None if sensor is None else grow @ sensor
    return FeedbackLoop(
        space,
        flow,
        grow @ entry,
        grow @ enters,
        Cx @ grow.T,
        hold,
        0,
        *signals,
        process,
        sensor,
        jump,
        controller.dt,
    )


def _moved(signals: Signals, sites: Space) -> Signals:
    return (
        replace(signals, space=sites, names=None)
        if sites.invariant and signals.space != sites
        else signals
    )


def _site_order(space: Space, physical: Signals, states: Signals) -> Operator:
    """Return the map from (all of x, all integrals) to `states`, which a flat ring interleaves."""
    if space.invariant or not states.space.invariant:
        return space.identity(states.size)
    late = np.resize(np.arange(states.size) >= physical.size, states.count)
    return sparse.csr_array(selection(np.argsort(late, kind="stable"), states.count).T)
