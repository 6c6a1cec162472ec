"""Read a stable system that a user passes for a known place, such as theta or a closed loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import control as ct
from scipy import sparse

from .._arguments import (
    Timebase,
    is_scalar,
    is_table,
    number,
    require_shape,
    shared_timebase,
    state_space,
)
from .._numerics.norms import stable_realization
from .._numerics.stacks import Matrices
from .._systems.banded import BandedTF
from .._systems.graph import Graph
from .._systems.invariant import SpatiallyInvariantSystem
from .._systems.kernel import Kernel
from .._systems.lattice import Lattice
from .._systems.network import NetworkSystem
from .._systems.operators import Operators, is_zero, peak, placed_sum, static, zeros
from .._systems.signals import Signals
from .._systems.stability import is_stable_operator
from .._systems.structured import StructuredSystem

# Larger realizations are not searched for unstable modes that the transfer function hides.
_SEARCHED_STATES = 2000


class Shape(NamedTuple):
    outputs: Signals
    inputs: Signals
    dt: Timebase


def read_stable(value: Any, name: str, shape: Shape, strictly_proper: bool = True) -> Operators:
    """Return the operators of `value`, a stable system on the sites of `shape`."""
    space, size = shape.inputs.space, (shape.outputs.size, shape.inputs.size)
    if is_scalar(value) and number(value, name) == 0:
        operators, dt = static(space, zeros(space, *size)), None
    elif isinstance(space, Lattice):
        operators, dt = _on_lattice(value, name, space)
    else:
        operators, dt = _on_graph(value, name, space, shape)
    each = " at one site" * isinstance(space, Lattice)
    require_shape(operators.D.shape, size, name, f"a column for each state{each}")
    shared_timebase(dt, shape.dt, f"{name} and the plant")
    if strictly_proper and not is_zero(operators.D):
        raise ValueError(
            f"{name} is not strictly proper; remove its direct term, of size {peak(operators.D):g}"
        )
    if not is_stable_operator(operators.A, space, bool(shape.dt)):
        return _without_hidden_modes(operators, name, shape)
    return operators


def _on_lattice(value: Any, name: str, lattice: Lattice) -> tuple[Operators, Timebase]:
    if not isinstance(value, StructuredSystem):
        table = (
            value
            if (isinstance(value, Kernel) or is_table(value))
            else {0: state_space(value, name)}
        )
        value = BandedTF(table, sites=lattice.shape, dt=None)
    if value._space != lattice:
        raise ValueError(
            f"{name} lives on {value._space}, but the plant on {lattice}; build it with "
            f"sites={lattice.sites}, or move it there with .with_sites"
        )
    return value._operators, value.dt


def _on_graph(value: Any, name: str, graph: Graph, shape: Shape) -> tuple[Operators, Timebase]:
    if is_table(value):
        return _from_pairs(value, name, graph, shape)
    if isinstance(value, SpatiallyInvariantSystem):
        value = NetworkSystem(value)
    if isinstance(value, StructuredSystem):
        return value._operators, value.dt
    system = state_space(value, name)
    return Operators(*map(sparse.csr_array, ct.ssdata(system))), system.dt


def _from_pairs(
    table: Mapping[Any, Any], name: str, graph: Graph, shape: Shape
) -> tuple[Operators, Timebase]:
    terms, dt = [], None
    for key, entry in table.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ValueError(f"{name} has the key {key!r}; on a network use pairs (to, from)")
        rows = shape.outputs.at(graph.locate(key[0], f"a site of {name}"))
        columns = shape.inputs.at(graph.locate(key[1], f"a site of {name}"))
        system = state_space(entry, f"{name}[{key}]")
        why = "the inputs of the first site by the states of the second"
        require_shape(system.D.shape, (len(rows), len(columns)), f"{name}[{key}]", why)
        dt = shared_timebase(dt, system.dt, f"the entries of {name}")
        terms.append((Matrices(*ct.ssdata(system)), rows, columns))
    return placed_sum(terms, (shape.outputs.size, shape.inputs.size))[0], dt


def _without_hidden_modes(operators: Operators, name: str, shape: Shape) -> Operators:
    if isinstance(shape.inputs.space, Graph) and operators.A.shape[0] <= _SEARCHED_STATES:
        dense = Matrices(*(matrix.toarray() for matrix in operators))
        if (stable := stable_realization(dense, bool(shape.dt))) is not None:
            return Operators(*map(sparse.csr_array, stable))
    region = "inside the unit circle" if shape.dt else "in the open left half plane"
    raise ValueError(f"{name} is not stable; put all of its poles {region}")
