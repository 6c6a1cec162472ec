"""Integral action: a plant that has the integrals of some outputs as further states."""

import numpy as np

from .._numerics.arrays.sparsity import selection
from .._numerics.arrays.stacks import Array
from .._spaces.operators import Quadruple, block, read_operator, row_sums
from .._spaces.signals import Signals
from .._spaces.space import Operator
from .._systems.model import Model


def with_integrals(plant: Model, outputs: object) -> tuple[Model, Operator]:
    """Return the larger plant, and the matrix C whose ``C x`` is integrated."""
    space = plant.space
    A, B, _, _ = plant.operators
    x = plant.states
    n, m = B.shape
    C = read_operator(outputs, "integral_action", space, (None, n), "one column for each state")
    if not row_sums(C).all():
        raise ValueError(
            "integral_action has a row of zeros, whose integral nothing can move; drop it"
        )
    q = C.shape[0]
    states = x.joined(Signals(space, _holders(C, x), "x"))
    if x.names is not None:
        states = x.merged(Signals(space, states.layout[n:], "integral"))
    A = block([[A, space.zeros(n, q)], [C, space.identity(q) * float(plant.discrete)]])
    operators = Quadruple(
        A, block([[B], [space.zeros(q, m)]]), space.identity(n + q), space.zeros(n + q, m)
    )
    return Model(operators, states, plant.inputs, states, plant.dt), C


def _holders(C: Operator, states: Signals) -> Array:
    """Put each integral at the site of its largest entry, among those that hear its others best."""
    space = states.space
    found = states.space.entries(C)
    if space.invariant:
        return np.zeros(C.shape[0], dtype=int)
    rows = selection(found.rows, C.shape[0])
    first, second = (rows @ rows.T).nonzero()
    sites = states.layout[found.columns]
    farthest = np.zeros(len(found.rows))
    np.maximum.at(farthest, first, space.hops(sites[first], sites[second], found.offsets[first]))
    order = np.lexsort((-found.values, -np.abs(found.values), farthest, found.rows))
    return sites[order[np.unique(found.rows[order], return_index=True)[1]]]
