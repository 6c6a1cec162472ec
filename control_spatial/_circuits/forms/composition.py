"""Circuits for a static gain, and circuits that are built around others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._numerics.arrays.sparsity import Sparse, selection
from ..._problem.problem import Problem
from ..._spaces.operators import block_table
from ..._spaces.signals import Signals
from ..._spaces.space import Operator
from ..._systems.model import Model
from ..circuit import Circuit, Subcontrollers, Wires


def static_form(K: Operator, plant: Model) -> Circuit:
    """Each site sends its state, and applies its rows of the gain."""
    space = plant.space
    x = plant.states
    u = plant.inputs
    table = block_table(
        space, (u.size, x.size), (x.size, x.size), {(0, 1): K, (1, 0): space.identity(x.size)}
    )
    return Circuit.split(
        (Signals.each(space, 0, "xi"), x, u), [Wires.like(x, "msg")], [(0, table)], plant.dt
    )


def with_integrators(inner: Subcontrollers, problem: Problem) -> Subcontrollers:
    """Let the subcontrollers hold the integrals that `inner` takes for measurements."""
    if problem.physical is None or problem.integrand is None:
        return inner
    circuit = inner.circuit
    x = problem.physical.states
    space = problem.space
    k = circuit.states.size
    n = x.size
    m = circuit.controls.size
    wires = circuit.wire_signals.size
    integrals = Signals(space, problem.plant.states.layout[n:], "xi")
    q = integrals.size
    heights = (k, q, m, wires, n)
    widths = (k, q, n, wires, n)
    own = {
        (1, 1): space.identity(q) * float(problem.discrete),
        (1, 4): problem.integrand,
        (4, 2): space.identity(n),
    }
    terms = [
        *_placed(circuit, _pick(heights, 0, 2, 3), _pick(widths, 0, 2, 1, 3)),
        (0, block_table(space, heights, widths, own)),
    ]
    signals = circuit.states.joined(integrals), x, circuit.controls
    whole = Circuit.split(signals, [*circuit.wires, Wires.like(x, "state")], terms, circuit.dt)
    hint = circuit.predictions
    if hint is not None:
        hint = space.local(_pick((n, k, q), 0, 2, 1).T) @ hint @ space.identity(k, k + q)
    return replace(whole, integrators=k + np.arange(q), predictions=hint)


def behind_estimator(law: Circuit, estimator: Circuit, sensors: Signals) -> Circuit:
    """Let a state feedback read an estimator, which in turn reads (y, u)."""
    x = law.measured
    u = law.controls
    space = law.space
    first = estimator.states.size
    second = law.states.size
    wires = x.size, u.size, estimator.wire_signals.size, law.wire_signals.size
    heights = (first, second, u.size, *wires)
    widths = (first, second, sensors.size, *wires)
    terms = [
        *_placed(estimator, _pick(heights, 0, 3, 5), _pick(widths, 0, 2, 4, 5)),
        *_placed(law, _pick(heights, 1, 4, 6), _pick(widths, 1, 3, 6)),
        (0, block_table(space, heights, widths, {(2, 4): space.identity(u.size)})),
    ]
    named = [Wires.like(x, "xhat"), Wires.like(u, "u"), *estimator.wires, *law.wires]
    whole = Circuit.split((estimator.states.joined(law.states), sensors, u), named, terms, law.dt)
    return replace(whole, integrators=first + law.integrators)


def _pick(sizes: Sequence[int], *chosen: int) -> Sparse:
    """Return the rows of an identity that belong to some of its blocks, in this order."""
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes))
    return selection(np.concatenate([blocks[k] for k in chosen]), sum(sizes))


def _placed(circuit: Circuit, rows: Sparse, columns: Sparse) -> list[tuple[int, Operator]]:
    into = circuit.space.local(rows.T)
    out_of = circuit.space.local(columns)
    return [(delay, into @ term @ out_of) for delay, term in circuit.terms()]
