"""Read a stable system that a user passes for a known place, such as theta or a closed loop."""

from collections.abc import Mapping
from typing import NamedTuple

import control as ct
from scipy import sparse

from .._arguments import is_scalar, is_table, number, require_shape, shared_timebase, state_space
from .._numerics.arrays.stacks import Matrices
from .._numerics.transfer.norms import stable_realization
from .._spaces.graph import Graph
from .._spaces.lattices.kernel import Kernel
from .._spaces.lattices.lattice import Lattice
from .._spaces.operators import Quadruple, is_zero, peak, placed_sum, static
from .._spaces.signals import Signals
from .._spaces.spectral.stability import is_stable_operator
from .._types import Timebase
from .banded import BandedTF
from .conversion import as_network
from .lazy import model_of
from .model import Model
from .network import graph_of
from .structured import StructuredSystem

# Larger realizations are not searched for unstable modes that the transfer function hides.
_SEARCHED_STATES = 2000


class Shape(NamedTuple):
    outputs: Signals
    inputs: Signals
    dt: Timebase


def read_stable(
    value: object, name: str, shape: Shape, strictly_proper: bool = True, why: str = ""
) -> Quadruple:
    """Return the operators of `value`, a stable system on the sites of `shape`."""
    space = shape.inputs.space
    size = (shape.outputs.size, shape.inputs.size)
    if is_scalar(value) and number(value, name) == 0:
        operators = static(space, space.zeros(*size))
        dt = None
    elif isinstance(space, Lattice):
        operators, dt = _on_lattice(value, name, space)
    else:
        operators, dt = _on_graph(value, name, graph_of(space), shape)
    each = " at one site" * space.invariant
    require_shape(operators.D.shape, size, name, why or f"a column for each state{each}")
    shared_timebase(dt, shape.dt, f"{name} and the plant")
    if strictly_proper and not is_zero(operators.D):
        raise ValueError(
            f"{name} is not strictly proper; remove its direct term, of size {peak(operators.D):g}"
        )
    if not is_stable_operator(operators.A, space, bool(shape.dt)):
        return _without_hidden_modes(operators, name, shape)
    return operators


def _on_lattice(value: object, name: str, lattice: Lattice) -> tuple[Quadruple, Timebase]:
    if not isinstance(value, StructuredSystem | Model):
        table = (
            value
            if (isinstance(value, Kernel) or is_table(value))
            else {0: state_space(value, name)}
        )
        value = BandedTF(table, sites=lattice.shape, dt=None)
    value = value if isinstance(value, Model) else model_of(value)
    if value.space != lattice:
        raise ValueError(
            f"{name} lives on {value.space}, but the plant on {lattice}; build it with "
            f"sites={lattice.sites}, or move it there with .with_sites"
        )
    return value.operators, value.dt


def _on_graph(value: object, name: str, graph: Graph, shape: Shape) -> tuple[Quadruple, Timebase]:
    if is_table(value):
        return _from_pairs(value, name, graph, shape)
    if isinstance(value, StructuredSystem | Model):
        model = as_network(value if isinstance(value, Model) else model_of(value))
        return model.operators, model.dt
    system = state_space(value, name)
    return Quadruple(*map(sparse.csr_array, ct.ssdata(system))), system.dt


def _from_pairs(
    table: Mapping[object, object], name: str, graph: Graph, shape: Shape
) -> tuple[Quadruple, Timebase]:
    terms = []
    dt = None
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


def _without_hidden_modes(operators: Quadruple, name: str, shape: Shape) -> Quadruple:
    if not shape.inputs.space.invariant and operators.A.shape[0] <= _SEARCHED_STATES:
        dense = Matrices(*(shape.inputs.space.flatten(matrix).toarray() for matrix in operators))
        if (stable := stable_realization(dense, bool(shape.dt))) is not None:
            return Quadruple(*map(sparse.csr_array, stable))
    region = "inside the unit circle" if shape.dt else "in the open left half plane"
    raise ValueError(f"{name} is not stable; put all of its poles {region}")
