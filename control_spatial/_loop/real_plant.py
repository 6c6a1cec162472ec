"""How a plant that may differ from the model meets the subcontrollers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import control as ct
import numpy as np
from scipy import sparse

from .._circuits.deployment import Deployment
from .._errors import warn
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array
from .._spaces.graph import Graph
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import (
    Quadruple,
    invert,
    is_zero,
    largest_column_sites,
    peak,
    read_operator,
)
from .._spaces.signals import Signals
from .._spaces.space import Operator, Space
from .._systems.conversion import as_model
from .._systems.model import Model

Measured: TypeAlias = Literal["states", "outputs"]


def plant_under_test(deployment: Deployment, given: ct.LTI | None) -> Model:
    problem = deployment.problem
    if given is None:
        if problem is None:
            raise TypeError(
                "plant is missing, and these subcontrollers come from no design; pass one"
            )
        return problem.actual
    plant = as_model(given, "plant")
    if plant.dt is None:
        # An unspecified timebase is that of the model, also once the subcontrollers are sampled.
        return replace(plant, dt=problem.plant.dt if problem else deployment.model_dt)
    return plant


def sites_for(controller: Model, plant: Model) -> Space:
    """Return the model's sites, or a lattice like them that is as large as the plant."""
    model = controller.space
    lattice = plant.space
    if not isinstance(model, Lattice):
        lattice.require_finite("a loop with subcontrollers on a network")
        return model
    if not isinstance(lattice, Lattice):
        if model.finite or model.ndim > 1:
            model.require_finite("a loop with a plant that is not spatially invariant")
            return model
        return Lattice((max(1, plant.inputs.size // max(1, controller.outputs.size)),))
    if lattice != model and (model.finite or lattice.ndim != model.ndim):
        raise ValueError(
            f"plant lives on {lattice}, and the subcontrollers on {model}; move the plant with "
            ".with_sites, or design on the infinite lattice, which serves every large ring"
        )
    return lattice


def state_reading(
    space: Space, plant: Quadruple, wanted: int, measure: Measured | None, usual: Operator | None
) -> Operator:
    """Return the map from the plant's states to those of the model, whose own C is `usual`."""
    _, _, C, D = plant
    _require_measure(measure)
    if C.shape[1] == wanted and measure != "outputs":
        one = space.identity(wanted)
        known = [M for M in (one, usual) if M is not None and M.shape == C.shape]
        if measure is None and not any(peak(C - M) <= 1e-12 * peak(M) for M in known):
            warn(
                "plant's C is neither the model's nor the identity, and is ignored; pass "
                "measure='outputs' to have the subcontrollers read it, or measure='states'"
            )
        return one
    if measure == "states" or C.shape[0] != wanted or not is_zero(D):
        raise ValueError(
            f"plant has {C.shape[1]} states and {C.shape[0]} outputs, and the subcontrollers read "
            f"{wanted}; give it the "
            "states of the model, or make those its outputs, with no direct term, and measure them"
        )
    return C


def sensor_reading(
    space: Space, plant: Quadruple, wanted: int, measure: Measured | None
) -> tuple[Operator, Operator]:
    _, B, C, D = plant
    _require_measure(measure)
    if measure == "states":
        C = space.identity(B.shape[0])
        D = space.zeros(*B.shape)
    if C.shape[0] != wanted:
        raise ValueError(
            f"plant has {C.shape[0]} {measure or 'outputs'}, and the subcontrollers read {wanted} "
            "sensors; give it the outputs of the model"
        )
    return C, D


def entering(space: Space, C: Operator) -> Operator:
    """Return the change of the plant's states that a change of the model's stands for."""
    if is_zero(C @ C.T - space.identity(C.shape[0])):
        return C.T
    if (inverse := invert(C, space)) is None:
        raise ValueError(
            "plant's outputs are not a selection of its states, so it is unclear where the "
            "disturbance enters; pass B1, with a row for each state of plant"
        )
    return inverse


def plant_disturbance(
    value: object, plant: Model, space: Space, states: Signals, C: Operator
) -> tuple[Operator, Signals]:
    shape = plant.states.size, None
    B1 = read_operator(value, "B1", plant.space, shape, "a row for each state of plant")
    if plant.space.invariant and states.space.invariant:
        return carrier(plant.space, space)(B1), Signals.each(states.space, B1.shape[1], "w")
    A = plant.space.flatten(plant.operators.A)
    B1 = plant.space.flatten(B1)
    return B1, Signals(
        space if states.space.invariant else states.space, _first_seen(A, B1, C, states), "w"
    )


def carrier(source: Space, target: Space) -> Callable[[Operator], Operator]:
    if target.invariant:
        return lambda operator: target.wrapped(operator, "a kernel of the design")
    return lambda operator: source.flatten(operator)


def _require_measure(measure: object) -> None:
    if measure is not None and (
        not isinstance(measure, str) or measure not in ("states", "outputs")
    ):
        raise ValueError(f"measure is {measure!r}; pass 'states', 'outputs' or None")


def _first_seen(A: Sparse, B: Sparse, C: Sparse, states: Signals) -> Array:
    """Return for each disturbance the site where the model's states first show it."""
    sites = np.zeros(B.shape[1], dtype=int)
    pending = np.ones(B.shape[1], dtype=bool)
    reach = abs(B)
    for _ in range(A.shape[0] - C.shape[0] + 1):
        shown = sparse.csr_array((abs(C) @ reach).T)
        fresh = pending & (np.diff(shown.indptr) > 0)
        sites[fresh] = largest_column_sites(
            Graph.isolated(1).entries(shown), shown.shape[0], states.sites
        )[fresh]
        pending = pending & ~fresh
        wider = reach + (abs(A) @ reach).sign()
        if not pending.any() or wider.nnz == reach.nnz:
            break
        reach = wider
    return sites
