"""Close subcontrollers around a plant, which may differ from the model that they were made for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import Timebase, shared_timebase
from .._numerics.stacks import Array
from .._synthesis.design import LocalizedDesign
from .._synthesis.subcontrollers import StructuredRealization
from .._systems.graph import Graph
from .._systems.kernel import Kernel
from .._systems.lattice import Lattice
from .._systems.network import as_structured, row_sites
from .._systems.operators import (
    Operator,
    block,
    flatten,
    identity,
    is_zero,
    part,
    read_operator,
    wrapped,
    zeros,
)
from .._systems.signals import Signals, Space
from .._systems.structured import StructuredSystem


class Loop(NamedTuple):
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


def as_realization(value: Any, name: str) -> StructuredRealization:
    if isinstance(value, LocalizedDesign):
        return value._realization(1.0)
    if not isinstance(value, StructuredRealization):
        raise TypeError(
            f"{name} is a {type(value).__name__}; pass a design, or what structured_realization "
            "returns"
        )
    return value


def designed_loop(design: LocalizedDesign) -> Loop:
    """Return the loop that a design promises, in which the band holds exactly."""
    (A, B, C, _), _ = design._loops
    plant, B1 = design._problem.plant, design._problem.B1
    signals = plant._states, plant._inputs, design._problem.disturbances
    n = plant._states.size
    Cx, Cu = (part(C, rows, slice(None)) for rows in (slice(n), slice(n, None)))
    return Loop(plant._space, A, B, B1, Cx, Cu, plant.dt, *signals)


def close_loop(realization: StructuredRealization, plant: Any, B1: Any) -> Loop:
    problem = realization._problem
    if plant is None and problem is None:
        raise TypeError("plant is missing, and these subcontrollers come from no design; pass one")
    plant = problem.plant if plant is None and problem else as_structured(plant, "plant")
    controller = realization.controller
    states, inputs = _signals_for(controller, plant)
    invariant = isinstance(states.space, Lattice) and plant._space == states.space
    space = states.space if invariant else _sites_only(states.space.count)
    carry = _carrier(states.space, space)
    A, B, C, D = map(_carrier(plant._space, space), plant._operators)
    Ak, Bk, Ck, Dk = map(carry, controller._operators)
    C = _measurement(space, C, D, B.shape[1], Dk.shape)
    (n, m), k = B.shape, Ak.shape[0]

    if B1 is None and problem:
        B1, disturbances = carry(problem.B1), replace(problem.disturbances, space=states.space)
        B1 = B1 if B1.shape[0] == n else _selection(space, C).T @ B1
    else:
        B1, disturbances = _read_disturbance(1 if B1 is None else B1, plant, space, states, C)
    signals = states, inputs, disturbances
    read = block([[C, zeros(space, C.shape[0], k)]])
    command, update = block([[Dk @ C, Ck]]), block([[Bk @ C, Ak]])
    own = block([[A, zeros(space, n, k)]])
    if not (controller.dt and plant.dt == 0):
        dt = shared_timebase(plant.dt, controller.dt, "plant and the subcontrollers")
        closed = block([[own + B @ command], [update]])
        return Loop(space, closed, identity(space, n + k, n), B1, read, command, dt, *signals)
    if controller.dt is True:
        raise ValueError("plant is continuous, and dt=True gives no period; design with a number")
    # The input that is held between samples joins the state.
    flow = block([[own, B], [zeros(space, k + m, n + k), zeros(space, k + m, m)]])
    kept = block([[identity(space, n, n + k)], [update], [command]])
    jump = block([[kept, zeros(space, n + k + m, m)]])
    Cx = block([[read, zeros(space, C.shape[0], m)]])
    Cu = block([[zeros(space, m, n + k), identity(space, m)]])
    entry = identity(space, n + k + m, n)
    return Loop(space, flow, entry, B1, Cx, Cu, 0, *signals, jump, controller.dt)


def _sites_only(count: int) -> Graph:
    return Graph(sparse.csr_array((count, count), dtype=bool))


def _carrier(source: Space, target: Space) -> Callable[[Operator], Operator]:
    if isinstance(target, Lattice):
        return lambda operator: wrapped(operator, target, "a kernel of the design")
    return lambda operator: flatten(operator, source)


def _signals_for(controller: StructuredSystem, plant: StructuredSystem) -> tuple[Signals, Signals]:
    """Return the model's states and inputs, on a lattice as large as the plant."""
    states, inputs, model = controller._inputs, controller._outputs, controller._space
    if not isinstance(model, Lattice):
        plant._space.require_finite("a loop with subcontrollers on a network")
        return states, inputs
    if isinstance(plant._space, Lattice):
        lattice = plant._space
    elif model.finite or model.ndim > 1:
        model.require_finite("a loop with a plant that is not spatially invariant")
        lattice = model
    else:
        lattice = Lattice((max(1, plant.ninputs // max(1, inputs.size)),))
    if lattice == model:
        return states, inputs
    if model.finite or lattice.ndim != model.ndim:
        raise ValueError(
            f"plant lives on {lattice}, and the subcontrollers on {model}; move the plant with "
            ".with_sites, or design on the infinite lattice, which serves every large ring"
        )
    return Signals(lattice, states.size, states.prefix), Signals(
        lattice, inputs.size, inputs.prefix
    )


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
        return identity(space, gain[1])
    if C.shape[0] != gain[1] or not is_zero(D):
        raise ValueError(
            f"plant has {C.shape[1]} states, and the subcontrollers read {gain[1]}; give it the "
            "states of the model, or make those its outputs, with no direct term"
        )
    return C


def _selection(space: Space, C: Operator) -> Operator:
    if not is_zero(C @ C.T - identity(space, C.shape[0])):
        raise ValueError(
            "plant's outputs are not a selection of its states, so it is unclear where the "
            "disturbance enters; pass B1, with a row for each state of plant"
        )
    return C


def _read_disturbance(
    value: Any, plant: StructuredSystem, space: Space, states: Signals, C: Operator
) -> tuple[Operator, Signals]:
    shape = plant._states.size, None
    B1 = read_operator(value, "B1", plant._space, shape, "a row for each state of plant")
    if isinstance(B1, Kernel) and isinstance(states.space, Lattice):
        return _carrier(plant._space, space)(B1), Signals(states.space, B1.shape[1], "w")
    B1 = flatten(B1, plant._space)
    sites = states.space if isinstance(states.space, Graph) else space
    return B1, Signals(
        sites, _first_seen(flatten(plant._operators.A, plant._space), B1, C, states), "w"
    )


def _first_seen(A: Operator, B: Operator, C: Operator, states: Signals) -> Array:
    """Return for each disturbance the site where the model's states first show it."""
    sites, pending, reach = np.zeros(B.shape[1], dtype=int), np.ones(B.shape[1], dtype=bool), abs(B)
    for _ in range(A.shape[0] - C.shape[0] + 1):
        shown = sparse.csr_array((abs(C) @ reach).T)
        fresh = pending & (np.diff(shown.indptr) > 0)
        sites[fresh], pending = row_sites(shown, states.sites)[fresh], pending & ~fresh
        wider = reach + (abs(A) @ reach).sign()
        if not pending.any() or wider.nnz == reach.nnz:
            break
        reach = wider
    return sites
