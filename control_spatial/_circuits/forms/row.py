"""The row form, after Jensen and Bamieh.

The controller is ``v = x + (I - (s + p) phi_x) v``, ``u = (s + p) phi_u v``, with z in place of
``s + p`` in discrete time. Each site realizes its own row of both, and v is the only message.
"""

from functools import cache, cached_property

import numpy as np

from ..._numerics.arrays.stacks import EPS, Array, Matrices, add_diagonal, snap
from ..._numerics.transfer.reduction import minimal_sum
from ..._progress import tracked
from ..._spaces.lattices.grid import Site
from ..._spaces.operators import block_table
from ..._spaces.signals import Signals
from ..._spaces.space import Entries, joined_entries
from ..._windows.closed_loops import ClosedLoops, Row
from ..circuit import Circuit, Subcontrollers, Wires
from ..subcontroller import Subcontroller, read_port


class RowForm(Subcontrollers):
    """A site is reduced when it is first asked for, as that is the slow part."""

    def __init__(self, loops: ClosedLoops, p: float, progress: bool = False) -> None:
        self.measured = loops.states
        self.controls = loops.inputs
        self.dt = loops.dt
        self._loops = loops
        self._p = p
        self._progress = progress
        self._space = loops.states.space
        self._reduced = cache(self._reduce)

    @property
    def message_names(self) -> tuple[str, ...]:
        return ("msg",)

    def at(self, site: Site) -> Subcontroller:
        cell = self._space.cell(site)
        states = self.measured
        row, (A, B, C, D) = self._reduced(cell)
        senders = self._space.peers(site, row.sources, -row.offsets)
        received = [
            read_port("msg", rank, sender, site, late, addressed=False)
            for sender, source, late in list(
                zip(senders, row.sources, row.steps.tolist(), strict=True)
            )[1:]
            for rank in range(len(states.in_cell(source)))
        ]
        controls = self.controls.labels_at(site)
        n = len(states.in_cell(cell))
        sent = states.called("msg").labels_at(site) if self._loops.is_heard(cell) else []
        # The site's own v is x plus the first n outputs.
        own = np.hstack([C[:n], np.eye(n), D[:n, n:]])
        first = len(A)
        table = np.block([[A, 0 * B[:, :n], B[:, n:]], [C[n:], 0 * D[n:, :n], D[n:, n:]]])
        table = np.vstack([table + np.vstack([B[:, :n], D[n:, :n]]) @ own, own[: len(sent)]])
        system = Matrices.split(table, first)
        return Subcontroller(site, system, states.labels_at(site), received, controls, sent)

    @cached_property
    def circuit(self) -> Circuit:
        space = self._space
        x = self.measured
        u = self.controls
        sites = [
            self._reduced(cell) for cell in tracked(range(space.cells), self._progress, "site")
        ]
        orders = [len(system.A) for _, system in sites]
        states = Signals(space, np.repeat(np.arange(space.cells), orders), "xi")
        k = states.size
        pieces = []
        delays = []
        for cell, (row, (A, B, C, D)) in enumerate(sites):
            own = states.in_cell(cell)
            counts = [len(x.in_cell(source)) for source in row.sources]
            rows = np.concatenate([own, k + u.size + x.in_cell(cell), k + u.in_cell(cell)])
            columns = np.append(own, k + x.size + self._loops.states_of(row.sources))
            source = np.append(np.zeros(len(own), int), np.repeat(np.arange(len(counts)), counts))
            table = np.block([[A, B], [C, D]])
            i, j = np.nonzero(table)
            pieces.append(Entries(rows[i], columns[j], table[i, j], row.offsets[source[j]]))
            delays.append(row.steps[source[j]])
        found = joined_entries(pieces, self._loops.ring)
        late = np.concatenate(delays)
        heights = (k, u.size, x.size)
        widths = (k, x.size, x.size)
        terms = [
            (d, space.assemble(found.where(late == d), (sum(heights), sum(widths))))
            for d in np.unique(late).tolist()
        ]
        terms.append((0, block_table(space, heights, widths, {(2, 1): space.identity(x.size)})))
        return Circuit.split((states, x, u), [Wires.like(x, "msg")], terms, self.dt)

    def _reduce(self, cell: int) -> tuple[Row, Matrices]:
        """Return a site's sources, and the map from their v to its ``(v - x, u)``."""
        row = self._loops.row(cell)
        discrete = bool(self.dt)
        counts = [len(self.measured.in_cell(source)) for source in row.sources]
        prompt = np.repeat(row.steps == 0, counts)
        n = counts[0]
        terms = [_filtered(term, n, 0.0 if discrete else self._p, prompt) for term in row.terms]
        units = np.tile(np.arange(n), len(counts)) if self._space.invariant else None
        return row._replace(terms=[]), minimal_sum(terms, discrete, units)


def _filtered(term: Matrices, n: int, p: float, prompt: Array) -> Matrices:
    """Turn a term of ``(phi_x, phi_u)`` into one of ``(I - (s + p) phi_x, (s + p) phi_u)``."""
    A, B, C, _ = term
    outputs = snap(C @ add_diagonal(A, p), 8 * EPS * np.abs(C) @ add_diagonal(np.abs(A), p))
    direct = C @ B
    outputs[:n] *= -1
    direct[:n] *= -1
    # The direct terms of (s + p) phi_x add up to the identity, unless a delay advanced them.
    direct[:n, prompt] = 0
    return Matrices(A, B, outputs, direct)
