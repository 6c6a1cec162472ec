"""A circuit as one system from the measurements to the controls."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from .._numerics.arrays.sparsity import Sparse, selection
from .._numerics.arrays.stacks import Array
from .._numerics.flows.stepping import Action
from .._spaces.lattices.kernel import Kernel
from .._spaces.lattices.lattice import Lattice, site_action
from .._spaces.operators import Quadruple, block, is_zero, part
from .._spaces.signals import Signals
from .._spaces.space import Operator, Space
from .._systems.model import Model
from .circuit import Circuit


def assemble(circuit: Circuit) -> Model:
    """Substitute the wires. Messages that are under way become further states."""
    space = circuit.space
    k = circuit.states.size
    m = circuit.controls.size
    p = circuit.measured.size
    everything = slice(None)
    local = space.local(circuit.local)
    remote = dict(circuit.remote)
    given = part(local, everything, slice(k + p))
    wired = part(local, everything, slice(k + p, None))
    if 0 in remote:
        wired = wired + remote.pop(0)
    late, shift, load, held = _registers(circuit, remote)
    order = k + held.size
    if remote:
        given = block(
            [[part(given, everything, slice(k)), late, part(given, everything, slice(k, None))]]
        )
    wires = wire_values(
        part(given, slice(k + m, None), everything), part(wired, slice(k + m, None), everything)
    )
    table = part(given, slice(k + m), everything) + part(wired, slice(k + m), everything) @ wires
    if remote:
        moved = (
            block([[space.zeros(held.size, k), shift, space.zeros(held.size, p)]]) + load @ wires
        )
        table = block(
            [
                [part(table, slice(k), everything)],
                [moved],
                [part(table, slice(k, None), everything)],
            ]
        )
    halves = slice(order), slice(order, None)
    operators = Quadruple(*(part(table, rows, columns) for rows in halves for columns in halves))
    return Model(
        operators, circuit.states.joined(held), circuit.measured, circuit.controls, circuit.dt
    )


def wire_values(given: Operator, wired: Operator) -> Operator:
    """Solve ``w = given + wired @ w`` for wires that form no cycle."""
    total = term = given
    while not is_zero(term := wired @ term):
        total = total + term
    return total


def _registers(
    circuit: Circuit, remote: Mapping[int, Operator]
) -> tuple[Operator, Operator, Operator, Signals]:
    """Give each wire a shift register as long as its longest delay.

    Return what the sites read of them, their shift, what loads them, and their signals.
    """
    space = circuit.space
    wires = circuit.wire_signals
    lengths = np.zeros(wires.size, dtype=int)
    for delay in sorted(remote):
        lengths[space.entries(remote[delay]).columns] = delay
    first = np.cumsum(lengths) - lengths
    total = int(lengths.sum())

    def taps(delay: int) -> Sparse:
        long = np.flatnonzero(lengths >= delay)
        return selection(long, wires.size).T @ selection(first[long] + delay - 1, total)

    late = space.zeros(circuit.rows.size, total)
    for delay, operator in remote.items():
        late = late + operator @ space.local(taps(delay))
    inner = np.setdiff1d(np.arange(total), first)
    shift = selection(inner, total).T @ selection(inner - 1, total)
    held = Signals(space, np.repeat(wires.layout, lengths), "xi")
    return late, space.local(shift), space.local(taps(1).T), held


def loop_action(circuit: Circuit, sites: Space, A: Sparse, B: Sparse, C: Sparse) -> Action:
    """Return the derivative of a flat loop whose subcontrollers are alike and have no delay.

    Passing the wires on takes far fewer operations than the assembled matrix does.
    """
    k = circuit.states.size
    m = circuit.controls.size
    p = circuit.measured.size
    n = A.shape[0]
    total = sum(term for _, term in circuit.terms())
    outputs = slice(k + m)
    wires = slice(k + m, None)
    given = slice(k + p)
    relayed = slice(k + p, None)
    start, relay, direct, finish = (
        site_action(cast(Kernel, part(total, rows, columns)), cast(Lattice, sites))
        for rows in (wires, outputs)
        for columns in (given, relayed)
    )
    chained = not is_zero(part(total, wires, relayed))

    def action(z: Array) -> Array:
        known = np.hstack([z[n:].reshape(sites.count, k), (C @ z[:n]).reshape(sites.count, p)])
        values = term = start(known)
        while chained and (term := relay(term)).any():
            values = values + term
        result = direct(known) + finish(values)
        return np.append(A @ z[:n] + B @ result[:, k:].ravel(), result[:, :k])

    return action
