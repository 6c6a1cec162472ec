"""Close subcontrollers around a plant, which may differ from the model that they were made for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import sparse

from .._arguments import shared_timebase
from .._numerics.sparsity import Sparse
from .._numerics.stacks import Array
from .._spaces.graph import Graph
from .._spaces.kernel import Kernel
from .._spaces.lattice import Lattice
from .._spaces.operators import Quadruple, block, is_zero, largest_column_sites, part, read_operator
from .._spaces.signals import Signals
from .._spaces.space import Operator, OperatorLike, Space
from .._systems.conversion import as_model
from .._systems.model import Model
from .._types import Timebase
from .._windows.problem import Problem
from .method import Deployment


class FeedbackLoop(NamedTuple):
    """A closed loop with the state z, from a disturbance w to the model's x and u.

    The plant's states enter z through `entry`, and w enters them through `B1`. Sampled
    subcontrollers on a continuous plant apply `jump` to z once a `period`. The operators are on
    `space`, and the signals are on the model's sites.
    """

    space: Space
    A: Operator
    entry: Operator
    B1: Operator
    Cx: Operator
    Cu: Operator
    dt: Timebase
    states: Signals
    inputs: Signals
    disturbances: Signals
    jump: Operator | None = None
    period: float = 0.0

    def carry(self, operator: Operator) -> Operator:
        """Bring an operator on the model's sites to `space`."""
        return _carrier(self.states.space, self.space)(operator)


def designed_loop(problem: Problem, closed_loops: Quadruple) -> FeedbackLoop:
    """Return the loop that a design promises, in which the band holds exactly."""
    A, B, C, _ = closed_loops
    plant, B1 = problem.plant, problem.B1
    signals = plant.states, plant.inputs, problem.disturbances
    n = plant.states.size
    Cx, Cu = (part(C, rows, slice(None)) for rows in (slice(n), slice(n, None)))
    return FeedbackLoop(plant.space, A, B, B1, Cx, Cu, plant.dt, *signals)


def close_loop(
    deployment: Deployment, plant: ct.LTI | None, B1: OperatorLike | None
) -> FeedbackLoop:
    problem = deployment.problem
    if plant is None and problem is None:
        raise TypeError("plant is missing, and these subcontrollers come from no design; pass one")
    plant = problem.plant if plant is None and problem else as_model(plant, "plant")
    controller = deployment.controller
    states, inputs = _signals_for(controller, plant)
    invariant = isinstance(states.space, Lattice) and plant.space == states.space
    space = states.space if invariant else Graph.isolated(states.space.count)
    carry = _carrier(states.space, space)
    A, B, C, D = map(_carrier(plant.space, space), plant.operators)
    Ak, Bk, Ck, Dk = map(carry, controller.operators)
    C = _measurement(space, C, D, B.shape[1], Dk.shape)
    (n, m), k = B.shape, Ak.shape[0]

    if B1 is None and problem:
        B1, disturbances = carry(problem.B1), replace(problem.disturbances, space=states.space)
        B1 = B1 if B1.shape[0] == n else _selection(space, C).T @ B1
    else:
        B1, disturbances = _read_disturbance(1 if B1 is None else B1, plant, space, states, C)
    signals = states, inputs, disturbances
    read = block([[C, space.zeros(C.shape[0], k)]])
    command, update = block([[Dk @ C, Ck]]), block([[Bk @ C, Ak]])
    own = block([[A, space.zeros(n, k)]])
    if not (controller.dt and plant.dt == 0):
        dt = shared_timebase(plant.dt, controller.dt, "plant and the subcontrollers")
        closed = block([[own + B @ command], [update]])
        return FeedbackLoop(
            space, closed, space.identity(n + k, n), B1, read, command, dt, *signals
        )
    if controller.dt is True:
        raise ValueError("plant is continuous, and dt=True gives no period; design with a number")
    # The input that is held between samples joins the state.
    flow = block([[own, B], [space.zeros(k + m, n + k), space.zeros(k + m, m)]])
    kept = block([[space.identity(n, n + k)], [update], [command]])
    jump = block([[kept, space.zeros(n + k + m, m)]])
    Cx = block([[read, space.zeros(C.shape[0], m)]])
    Cu = block([[space.zeros(m, n + k), space.identity(m)]])
    entry = space.identity(n + k + m, n)
    return FeedbackLoop(space, flow, entry, B1, Cx, Cu, 0, *signals, jump, controller.dt)


def _carrier(source: Space, target: Space) -> Callable[[Operator], Operator]:
    if isinstance(target, Lattice):
        return lambda operator: target.wrapped(operator, "a kernel of the design")
    return lambda operator: source.flatten(operator)


def _signals_for(controller: Model, plant: Model) -> tuple[Signals, Signals]:
    """Return the model's states and inputs, on a lattice as large as the plant."""
    states, inputs, model = controller.inputs, controller.outputs, controller.space
    if not isinstance(model, Lattice):
        plant.space.require_finite("a loop with subcontrollers on a network")
        return states, inputs
    if isinstance(plant.space, Lattice):
        lattice = plant.space
    elif model.finite or model.ndim > 1:
        model.require_finite("a loop with a plant that is not spatially invariant")
        lattice = model
    else:
        lattice = Lattice((max(1, plant.inputs.size // max(1, inputs.size)),))
    if lattice == model:
        return states, inputs
    if model.finite or lattice.ndim != model.ndim:
        raise ValueError(
            f"plant lives on {lattice}, and the subcontrollers on {model}; move the plant with "
            ".with_sites, or design on the infinite lattice, which serves every large ring"
        )
    return replace(states, space=lattice, names=None), replace(inputs, space=lattice, names=None)


def _measurement(
    space: Space, C: Operator, D: Operator, inputs: int, gain: tuple[int, int]
) -> Operator:
    """Return the map from the plant's states to those of the model."""
    if inputs != gain[0]:
        raise ValueError(
            f"plant has {inputs} inputs, and the subcontrollers write {gain[0]}; give it the "
            "inputs of the model"
        )
    if C.shape[1] == gain[1]:
        return space.identity(gain[1])
    if C.shape[0] != gain[1] or not is_zero(D):
        raise ValueError(
            f"plant has {C.shape[1]} states, and the subcontrollers read {gain[1]}; give it the "
            "states of the model, or make those its outputs, with no direct term"
        )
    return C


def _selection(space: Space, C: Operator) -> Operator:
    if not is_zero(C @ C.T - space.identity(C.shape[0])):
        raise ValueError(
            "plant's outputs are not a selection of its states, so it is unclear where the "
            "disturbance enters; pass B1, with a row for each state of plant"
        )
    return C


def _read_disturbance(
    value: Any, plant: Model, space: Space, states: Signals, C: Operator
) -> tuple[Operator, Signals]:
    shape = plant.states.size, None
    B1 = read_operator(value, "B1", plant.space, shape, "a row for each state of plant")
    if isinstance(B1, Kernel) and isinstance(states.space, Lattice):
        return _carrier(plant.space, space)(B1), Signals.each(states.space, B1.shape[1], "w")
    B1 = plant.space.flatten(B1)
    sites = states.space if isinstance(states.space, Graph) else space
    return B1, Signals(
        sites, _first_seen(plant.space.flatten(plant.operators.A), B1, C, states), "w"
    )


def _first_seen(A: Sparse, B: Sparse, C: Sparse, states: Signals) -> Array:
    """Return for each disturbance the site where the model's states first show it."""
    sites, pending, reach = np.zeros(B.shape[1], dtype=int), np.ones(B.shape[1], dtype=bool), abs(B)
    for _ in range(A.shape[0] - C.shape[0] + 1):
        shown = sparse.csr_array((abs(C) @ reach).T)
        fresh = pending & (np.diff(shown.indptr) > 0)
        sites[fresh], pending = (
            largest_column_sites(Graph.isolated(1).entries(shown), shown.shape[0], states.sites)[
                fresh
            ],
            pending & ~fresh,
        )
        wider = reach + (abs(A) @ reach).sign()
        if not pending.any() or wider.nnz == reach.nnz:
            break
        reach = wider
    return sites
