"""The column form: each site runs the response of its own window.

A column's state is written as (e, h), where e is its part on the site's own states. The site holds
h. It finds e as its measurement less the states that the others predict for it, and sends each
neighbour a prediction of its state and a share of its input.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.arrays.sparsity import Sparse, row_lists, selection, stacked_rows
from ..._numerics.arrays.stacks import EPS, Array, occupied, slices, snap
from ..._progress import tracked
from ..._spaces.operators import block
from ..._spaces.signals import Signals
from ..._spaces.space import Entries, joined_entries
from ..._windows.closed_loops import ClosedLoops, Columns, advance
from ..._windows.interface import Members
from ..circuit import Circuit, Wires

# Columns are rewritten in runs of about this many numbers.
_RUN_ENTRIES = 2**20


class _Run(NamedTuple):
    """Some cells' columns: ``h' = update @ (h, e)``, and the messages are ``outputs @ (h, e)``."""

    cells: Array
    members: Members
    update: Array
    outputs: Array
    steps: Array


def column_form(loops: ClosedLoops, progress: bool = False) -> Circuit:
    space = loops.states.space
    x = loops.states
    u = loops.inputs
    n = x.size
    stacks = loops.columns()
    runs = [
        stack.take(run)
        for stack in stacks
        for run in slices(len(stack.cells), stack.members.rows.shape[1] ** 2, _RUN_ENTRIES)
    ]
    orders = [run.A.shape[-1] - run.B.shape[-1] for run in runs]
    states = Signals(
        space,
        np.concatenate([np.repeat(run.cells, k) for run, k in zip(runs, orders, strict=True)]),
        "xi",
    )
    k = states.size
    first = 0
    updates = []
    sent = (list[Sparse](), list[Sparse]())
    # For each message its target, its sender, its steps and its offset.
    targets = list[Entries](), list[Entries]()
    for stack in tracked(runs, progress, "batch"):
        run = _rewrite(stack, loops)
        count, order = run.update.shape[:2]
        held = first + np.arange(count * order).reshape(count, order)
        columns = np.hstack([held, k + n + row_lists(x.by_cell, run.cells)])
        first = first + held.size
        updates.append(
            stacked_rows(run.update, columns, np.ones(held.shape, dtype=bool), k + 2 * n)
        )
        rows, offsets = run.members
        for kind, chosen in enumerate((rows < n, rows >= n)):
            chosen = chosen & occupied(run.outputs, 2)
            at, entry = np.nonzero(chosen)
            sent[kind].append(stacked_rows(run.outputs, columns, chosen, k + 2 * n))
            found = Entries(
                rows[at, entry] - kind * n, run.cells[at], run.steps[at, entry], offsets[entry]
            )
            targets[kind].append(found)
    predicted, shared = map(joined_entries, targets)
    wires = (
        Wires.like(x, "e"),
        Wires("pred", predicted.columns, x.ranks[predicted.rows], addressed=True),
        Wires("share", shared.columns, u.ranks[shared.rows], addressed=True),
    )
    # Each prediction is taken from a site's e, and each share is added to its u.
    counts = len(predicted.rows), len(shared.rows)
    sums = Entries(
        np.append(k + u.size + predicted.rows, k + shared.rows),
        k + 2 * n + np.arange(sum(counts)),
        np.repeat([-1.0, 1.0], counts),
        np.concatenate([predicted.offsets, shared.offsets]),
        loops.ring,
    )
    steps = np.append(predicted.values, shared.values)
    shape = (k + u.size + n + sum(counts), k + 2 * n + sum(counts))
    terms = [(d, space.assemble(sums.where(steps == d), shape)) for d in np.unique(steps).tolist()]
    circuit = Circuit.split((states, x, u), wires, terms, loops.dt)
    outputs = block([[piece] for piece in sent[0]])
    own = [
        *updates,
        sparse.csr_array((u.size, k + 2 * n)),
        selection(k + np.arange(n), k + 2 * n),
        outputs,
        *sent[1],
    ]
    local = sparse.vstack(own, "csr")
    del own, updates, sent
    local.resize(shape)
    predictions = None
    if not steps.any():
        gather = predicted._replace(
            columns=np.arange(counts[0]), values=np.ones(counts[0]), ring=loops.ring
        )
        predictions = space.assemble(gather, (n + k, counts[0])) @ space.local(outputs[:, :k])
    return replace(circuit, local=sparse.csr_array(local + circuit.local), predictions=predictions)


def _rewrite(stack: Columns, loops: ClosedLoops) -> _Run:
    A, B, C = stack.systems()
    count, order, n = B.shape
    rows, offsets = stack.members
    states = rows < loops.states.size
    own = states & (loops.both.layout[rows] == stack.cells[:, None]) & ~occupied(offsets, 1)
    seen = C[own].reshape(count, n, order)
    kept, pivots = _split_coordinates(seen, B)
    everyone = np.arange(count)[:, None]
    basis = np.zeros((count, order, order - n))
    basis[everyone, kept, np.arange(order - n)] = 1
    basis[everyone, pivots] = -np.linalg.solve(
        np.take_along_axis(seen, pivots[:, None], 2), seen @ basis
    )
    basis = np.concatenate([basis, B], axis=2)
    moved = A @ basis
    update = moved[everyone, kept] - B[everyone, kept] @ (seen @ moved)
    # A message that takes time carries the value for the step at which it arrives.
    steps = loops.steps(stack.cells, stack.members)
    C = advance(C, A, steps)
    outputs = snap(C @ basis, 64 * EPS * np.abs(C) @ np.abs(basis))
    # A disturbance shows first in the site's own states alone.
    outputs[..., order - n :][states & (steps == 0)] = 0
    outputs[own] = 0
    return _Run(stack.cells, stack.members, update, outputs, steps)


def _split_coordinates(seen: Array, B: Array) -> tuple[Array, Array]:
    """Return the coordinates that serve as h, and those that e replaces, whatever their units."""
    count, n, order = seen.shape
    rest = seen.copy()
    everyone = np.arange(count)
    taken = np.zeros((count, order), dtype=bool)
    for row in range(n):
        pivot = np.where(taken, -1.0, np.abs(rest[:, row] * B[..., row])).argmax(axis=1)
        taken[everyone, pivot] = True
        factors = rest[everyone, :, pivot] / rest[everyone, row, pivot][:, None]
        rest = rest - factors[..., None] * rest[:, row, None]
    return np.nonzero(~taken)[1].reshape(count, order - n), np.nonzero(taken)[1].reshape(count, n)
