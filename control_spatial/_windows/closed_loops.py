"""The closed loops ``(phi_x, phi_u)`` of a design, in the forms that later steps read.

They are read as a single system with both as its outputs, by rows, or by columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.arrays import sparsity
from .._numerics.arrays.sparsity import Sparse, cut, row_lists, scatter
from .._numerics.arrays.stacks import Array, Matrices
from .._numerics.transfer.reduction import minimal
from .._problem.locality import Delay
from .._spaces.lattices.column import Column
from .._spaces.lattices.grid import Grid
from .._spaces.operators import Index, Quadruple, row_sites
from .._spaces.signals import Signals
from .._spaces.space import Entries, joined_entries
from .._storage import Lazy, stored
from .._systems.network import graph_of
from .._types import Timebase
from .interface import Members, arrival_steps


class Row(NamedTuple):
    """How one site's states and inputs answer disturbances, as a sum of `terms`.

    The inputs of each term are the states of the cells `sources`, which lie at `offsets`. The site
    itself comes first. Each source's part is advanced by the `steps` that its messages take.
    """

    sources: Array
    offsets: Array
    steps: Array
    terms: list[Matrices]


@stored("columns")
class Columns(NamedTuple):
    """How the windows of some cells answer a disturbance on the cells' own states.

    Cell k has the system at ``places[k]`` of the stacks, whose outputs are those of `upper`
    followed by those of `lower`. None stands for the identity.
    """

    cells: Array
    members: Members
    places: Array
    A: Array
    B: Array
    upper: Array | None
    lower: Array

    @classmethod
    def single(cls, cell: int, members: Members, system: Matrices) -> "Columns":
        A, B, C = (matrix[None] for matrix in system[:3])
        return cls(np.array([cell]), members, np.zeros(1, dtype=int), A, B, C, C[:, :0])

    def take(self, chosen: Index) -> "Columns":
        members = self.members._replace(rows=self.members.rows[chosen])
        return self._replace(cells=self.cells[chosen], members=members, places=self.places[chosen])

    def systems(self) -> tuple[Array, Array, Array]:
        """Return the stacks A, B and C, with one member for each cell."""
        A = self.A[self.places]
        at = self.places
        upper = (
            np.broadcast_to(np.eye(A.shape[1]), A.shape) if self.upper is None else self.upper[at]
        )
        return A, self.B[at], np.concatenate([upper, self.lower[at]], axis=1)


@dataclass(frozen=True, eq=False)
class ClosedLoops(ABC):
    states: Signals
    inputs: Signals
    dt: Timebase
    delay: Delay | None

    @abstractmethod
    def row(self, site: int) -> Row: ...

    @abstractmethod
    def columns(self) -> Sequence[Columns]: ...

    @abstractmethod
    def is_heard(self, site: int) -> bool:
        """Say whether this site is a source in the row of another."""

    @abstractmethod
    def system(self) -> tuple[Quadruple, Signals]:
        """Return the operators from the disturbed states to (x, u), and their own states."""

    @cached_property
    def both(self) -> Signals:
        return self.states.joined(self.inputs)

    def states_of(self, sources: Array) -> Array:
        return np.concatenate([self.states.in_cell(source) for source in sources])

    @property
    def ring(self) -> Grid | None:
        """The one lattice on which the loops have their meaning, if there is such a lattice."""
        return None

    def steps(self, cells: Array, members: Members) -> Array:
        """Return the steps that a message from each cell takes to each member of its window."""
        if self.delay is None:
            return np.zeros(members.rows.shape, dtype=int)
        return arrival_steps(self.delay, self.both.space, self.both.layout, cells, members)


@stored("lattice loops")
@dataclass(frozen=True, eq=False)
class LatticeLoops(ClosedLoops):
    """`response` is that to one site, with outputs (x, u) at each offset."""

    response: Lazy[Column]

    @property
    def column(self) -> Column:
        return self.response.value

    @property
    def ring(self) -> Grid | None:
        return self.column.ring

    def columns(self) -> list[Columns]:
        offsets = self.column.offsets
        size = self.both.size
        members = Members(
            np.tile(np.arange(size), (1, len(offsets))), np.repeat(offsets, size, axis=0)
        )
        return [Columns.single(0, members, self.column.system)]

    @cached_property
    def _sources(self) -> Array:
        away = self.column.offsets.any(axis=1)
        moved = self.column.blocks()[0].any(axis=(1, 2))
        return np.append(np.flatnonzero(~away), np.flatnonzero(away & moved))

    def row(self, site: int) -> Row:
        A, B, _, _ = self.column.system
        offsets = self.column.offsets[self._sources]
        cells = np.zeros_like(self._sources)
        (steps,) = self.steps(cells[:1], Members(cells[None], offsets))
        C = advance(self.column.blocks()[0][self._sources], A, steps[:, None])
        terms = [
            term
            for stack in sparsity.components(sparse.csr_array(A))
            for at in stack
            for term in _side_by_side(A[np.ix_(at, at)], B[at], C[..., at])
        ]
        return Row(cells, offsets, steps, terms)

    def is_heard(self, site: int) -> bool:
        return len(self._sources) > 1

    def system(self) -> tuple[Quadruple, Signals]:
        operators = self.column.reduced(bool(self.dt)).operators()
        return operators, Signals.each(self.states.space, operators.A.shape[0], "phi")


def _side_by_side(A: Array, B: Array, C: Array) -> list[Matrices]:
    """Realize ``[C[0] (sI - A)^-1 B, C[1] (sI - A)^-1 B, ...]`` with few copies of A."""
    count, outputs, _ = C.shape
    inputs = B.shape[1]
    D = np.zeros((outputs, count * inputs))
    if count <= outputs * inputs:
        return [Matrices(A, np.kron(np.eye(1, count, k), B), C[k], D) for k in range(count)]
    # A SISO entry equals its transpose, in which the offsets share the states.
    return [
        Matrices(A.T, np.kron(C[:, i].T, np.eye(1, inputs, j)), np.outer(unit, B[:, j]), D)
        for i, unit in enumerate(np.eye(outputs))
        for j in range(inputs)
    ]


@stored("window loops")
@dataclass(frozen=True, eq=False)
class WindowLoops(ClosedLoops):
    """The columns of a network, which span at most `hops` hops."""

    hops: int
    stacks: Lazy[list[Columns]]

    def columns(self) -> list[Columns]:
        return self.stacks.value

    def row(self, site: int) -> Row:
        graph = graph_of(self.states.space)
        own = self.both.at(site)
        nearby = graph.heard_by(site, self.hops)
        answers = {}
        for source in [site, *nearby[nearby != site].tolist()]:
            moved, A, B, C = self._column(source)
            C = (own[:, None] == moved) @ C
            if source == site or C.any():
                answers[source] = A, B, C
        sources = np.array(list(answers))
        offsets = np.zeros((len(sources), 0), int)
        steps = np.zeros_like(sources)
        if self.delay:
            steps = self.delay.steps(graph, np.full_like(sources, site), sources, offsets)
        columns = self.states_of(sources)
        terms = []
        for late, (source, (A, B, C)) in zip(steps, answers.items(), strict=True):
            B = B @ (self.states.at(source)[:, None] == columns)
            terms.append(Matrices(A, B, advance(C, A, late), np.zeros((len(own), len(columns)))))
        return Row(sources, offsets, steps, terms)

    def is_heard(self, site: int) -> bool:
        moved, _, _, C = self._column(site)
        return bool(C[self.both.layout[moved] != site].any())

    def system(self) -> tuple[Quadruple, Signals]:
        return column_system(self.columns(), self.states, self.both)

    @cached_property
    def _index(self) -> Array:
        index = np.full((2, self.states.space.count), -1)
        for which, stack in enumerate(self.columns()):
            index[0, stack.cells] = which
            index[1, stack.cells] = np.arange(len(stack.cells))
        return index

    def _column(self, site: int) -> tuple[Array, Array, Array, Array]:
        """Return the entries of (x, u) that a site moves, and the A, B and C that do it."""
        which, place = self._index[:, site]
        if which < 0:
            empty = np.zeros((0, 0))
            return np.zeros(0, dtype=int), empty, empty, empty
        stack = self.columns()[which].take(slice(place, place + 1))
        A, B, C = stack.systems()
        return stack.members.rows[0], A[0], B[0], C[0]


@dataclass(frozen=True, eq=False)
class SparseLoops(ClosedLoops):
    """Closed loops given as one sparse system, whose paths say which site moves which."""

    operators: Quadruple

    @cached_property
    def _transposed(self) -> list[Sparse]:
        return [sparse.csr_array(matrix.T) for matrix in self.operators[:3]]

    def row(self, site: int) -> Row:
        A, B, C, _ = map(sparse.csr_array, self.operators)
        own = self.both.at(site)
        behind = sparsity.reachable_from(A, sparsity.neighbours(C, own))
        heard = np.unique(self.states.layout[sparsity.neighbours(B, behind)])
        sources = np.append(site, heard[heard != site])
        columns = self.states_of(sources)
        A, B, C = (
            matrix[rows][:, kept].toarray()
            for matrix, rows, kept in ((A, behind, behind), (B, behind, columns), (C, own, behind))
        )
        terms = [Matrices(A, B, C, np.zeros((len(own), len(columns))))]
        return Row(sources, np.zeros((len(sources), 0), int), np.zeros_like(sources), terms)

    def is_heard(self, site: int) -> bool:
        A, B, C = self._transposed
        ahead = sparsity.reachable_from(A, sparsity.neighbours(B, self.states.at(site)))
        return bool((self.both.layout[sparsity.neighbours(C, ahead)] != site).any())

    def columns(self) -> list[Columns]:
        A, B, C = self._transposed
        stacks = []
        for site in np.unique(self.states.layout).tolist():
            own = self.states.at(site)
            ahead = sparsity.reachable_from(A, sparsity.neighbours(B, own))
            moved = np.unique(sparsity.neighbours(C, ahead))
            pieces = (A, ahead, ahead), (B, own, ahead), (C, ahead, moved)
            a, b, c = (cut(M, rows[None], kept[None])[0].T for M, rows, kept in pieces)
            system = minimal(Matrices(a, b, c, np.zeros((len(moved), len(own)))), bool(self.dt))
            stacks.append(
                Columns.single(site, Members(moved[None], np.zeros((len(moved), 0), int)), system)
            )
        return stacks

    def system(self) -> tuple[Quadruple, Signals]:
        return self.operators, Signals(
            self.states.space, row_sites(self.operators.B, self.states), "phi"
        )


def advance(C: Array, A: Array, steps: Array) -> Array:
    """Multiply each row of C by the power of A that `steps` gives for it."""
    for step in range(np.max(steps, initial=0)):
        C = np.where((steps > step)[..., None], C @ A, C)
    return C


def column_system(
    stacks: Sequence[Columns], starts: Signals, both: Signals, ring: Grid | None = None
) -> tuple[Quadruple, Signals]:
    """Join columns into one system from `starts` to (x, u), with its states in cell order."""
    space = starts.space
    orders = np.zeros(starts.space.cells, dtype=int)
    for stack in stacks:
        orders[stack.cells] = stack.A.shape[-1]
    states = Signals(space, np.repeat(np.arange(space.cells), orders), "phi")
    dynamics = []
    entry = []
    outputs = []
    for stack in stacks:
        A, B, C = stack.systems()
        own = row_lists(states.by_cell, stack.cells)
        dynamics.append((A, own, own))
        entry.append((B, own, row_lists(starts.by_cell, stack.cells)))
        at, i, j = np.nonzero(C)
        rows, offsets = stack.members
        outputs.append(Entries(rows[at, i], own[at, j], C[at, i, j], offsets[i]))
    order = states.size
    operators = Quadruple(
        space.local(scatter(dynamics, (order, order))),
        space.local(scatter(entry, (order, starts.size))),
        space.assemble(joined_entries(outputs, ring), (both.size, order)),
        space.zeros(both.size, starts.size),
    )
    return operators, states
