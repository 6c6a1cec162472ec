"""Estimators as circuits, which read (y, u) and write the estimate."""

import numpy as np

from ..._numerics.arrays.stacks import Array
from ..._spaces.operators import block_table, part
from ..._spaces.signals import Signals, SystemSignals
from ..._spaces.space import Operator
from ..._systems.model import Model
from ..._windows.closed_loops import ClosedLoops, Columns, advance, column_system
from ..circuit import Circuit, Wires


def filter_form(loops: ClosedLoops, plant: Model) -> Circuit:
    """Run ``Sx' B u - Su' (y - D u)``, where `loops` are the dual problem's Sx and Su.

    Each site runs its column of them, transposed.
    """
    space = plant.space
    x, u, y = plant.signals
    _, B, _, D = plant.wrapped
    stacks = [(stack, loops.steps(stack.cells, stack.members)) for stack in loops.columns()]
    n = x.size
    m = u.size
    p = y.size
    terms = []
    for delay in sorted({0}.union(*(np.unique(steps).tolist() for _, steps in stacks))):
        chosen = [_arriving(stack, steps, delay) for stack, steps in stacks]
        (F, entry, C, _), states = column_system(chosen, loops.states, loops.both, loops.ring)
        heights = (states.size, n, m, n, p)
        widths = (states.size, p, m, m, n, p)
        blocks = {
            (0, 4): part(C, slice(n), slice(None)).T,
            (0, 5): -part(C, slice(n, None), slice(None)).T,
        }
        if delay == 0:
            own = {(2, 2): space.identity(m), (3, 3): B, (4, 1): space.identity(p), (4, 3): -D}
            blocks |= {(0, 0): F.T, (1, 0): entry.T, **own}
        terms.append((delay, block_table(space, heights, widths, blocks)))
    wires = Wires.like(u, "input"), Wires.like(x, "push"), Wires.like(y, "reading")
    return Circuit.split(_signals(plant, states.layout), wires, terms, plant.dt)


def observer_form(L: Operator, plant: Model) -> Circuit:
    """Run ``xhat' = A xhat + B u + L (C xhat + D u - y)``."""
    space = plant.space
    x, u, y = plant.signals
    A, B, C, D = plant.wrapped
    n = x.size
    m = u.size
    p = y.size
    blocks = {(0, 3): B, (0, 4): A, (0, 5): L, (4, 1): -space.identity(p), (4, 3): D, (4, 4): C}
    blocks |= {(1, 0): space.identity(n), (2, 2): space.identity(m), (3, 0): space.identity(n)}
    table = block_table(space, (n, n, m, n, p), (n, p, m, m, n, p), blocks)
    wires = Wires.like(u, "input"), Wires.like(x, "estimate"), Wires.like(y, "residual")
    return Circuit.split(_signals(plant, x.layout), wires, [(0, table)], plant.dt)


def _signals(plant: Model, memory: Array) -> SystemSignals:
    return (
        Signals(plant.space, memory, "xi"),
        plant.outputs.joined(plant.inputs),
        plant.states.called("xhat"),
    )


def _arriving(stack: Columns, steps: Array, delay: int) -> Columns:
    """Keep the outputs whose messages take `delay` steps, advanced by that much."""
    A, B, C = stack.systems()
    C = advance(C, A, steps) * (steps == delay)[..., None]
    return Columns(stack.cells, stack.members, np.arange(len(A)), A, B, C, C[:, :0])
