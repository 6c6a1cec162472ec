"""The closed loops ``(phi_x, phi_u)`` of a design, in the two forms that later steps read.

One form is a single system with both as its outputs. The other is one site's row of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import Timebase
from .._numerics import sparsity
from .._numerics.stacks import Array, Matrices
from .._systems.column import Column
from .._systems.graph import Graph
from .._systems.operators import Operators, placed_sum
from .._systems.signals import Signals


class Row(NamedTuple):
    """How one site's states and inputs answer disturbances, as a sum of `terms`.

    The inputs of each term are the states of the `sources`: offsets on a lattice, sites on a
    network. The site itself comes first.
    """

    sources: Array
    terms: list[Matrices]


@dataclass(frozen=True, eq=False)
class Loops:
    states: Signals
    inputs: Signals
    dt: Timebase

    def row(self, site: Any) -> Row:
        raise NotImplementedError

    def is_heard(self, site: Any) -> bool:
        """Say whether this site is a source in the row of another."""
        raise NotImplementedError

    def system(self) -> tuple[Operators, Signals]:
        """Return the operators from the disturbed states to (x, u), and their own states."""
        raise NotImplementedError

    @cached_property
    def both(self) -> Signals:
        return self.states.joined(self.inputs)

    def columns(self, sources: Array) -> Array:
        return np.concatenate([self.states.at(source) for source in sources])


@dataclass(frozen=True, eq=False)
class LatticeLoops(Loops):
    """`build` returns the response to one site, with outputs (x, u) at each offset."""

    build: Callable[[], Column]

    @cached_property
    def column(self) -> Column:
        return self.build()

    @cached_property
    def _sources(self) -> Array:
        away = self.column.offsets.any(axis=1)
        moved = self.column.blocks()[0].any(axis=(1, 2))
        return np.append(np.flatnonzero(~away), np.flatnonzero(away & moved))

    def row(self, site: Any) -> Row:
        A, B, _, _ = self.column.system
        C = self.column.blocks()[0][self._sources]
        terms = [
            term
            for stack in sparsity.components(sparse.csr_array(A))
            for at in stack
            for term in _side_by_side(A[np.ix_(at, at)], B[at], C[..., at])
        ]
        return Row(self.column.offsets[self._sources], terms)

    def is_heard(self, site: Any) -> bool:
        return len(self._sources) > 1

    def system(self) -> tuple[Operators, Signals]:
        operators = self.column.reduced(bool(self.dt)).operators()
        return operators, Signals(self.states.space, operators.A.shape[0], "phi")


def _side_by_side(A: Array, B: Array, C: Array) -> list[Matrices]:
    """Realize ``[C[0] (sI - A)^-1 B, C[1] (sI - A)^-1 B, ...]`` with few copies of A."""
    (count, outputs, _), inputs = C.shape, B.shape[1]
    D = np.zeros((outputs, count * inputs))
    if count <= outputs * inputs:
        return [Matrices(A, np.kron(np.eye(1, count, k), B), C[k], D) for k in range(count)]
    # A SISO entry equals its transpose, in which the offsets share the states.
    return [
        Matrices(A.T, np.kron(C[:, i].T, np.eye(1, inputs, j)), np.outer(unit, B[:, j]), D)
        for i, unit in enumerate(np.eye(outputs))
        for j in range(inputs)
    ]


@dataclass(frozen=True, eq=False)
class WindowLoops(Loops):
    """`column` returns the entries of (x, u) that a site moves, and the system that does it."""

    hops: int
    column: Callable[[int], tuple[Array, Matrices]]

    def row(self, site: Any) -> Row:
        graph = self.states.space
        assert isinstance(graph, Graph)
        own, answers = self.both.at(site), {}
        nearby = graph.heard_by(site, self.hops)
        for source in [site, *nearby[nearby != site].tolist()]:
            moved, system = self.column(source)
            C = (own[:, None] == moved) @ system.C
            if source == site or C.any():
                answers[source] = system._replace(C=C)
        sources = np.array(list(answers))
        columns, terms = self.columns(sources), []
        for source, (A, B, C, _) in answers.items():
            B = B @ (self.states.at(source)[:, None] == columns)
            terms.append(Matrices(A, B, C, np.zeros((len(own), len(columns)))))
        return Row(sources, terms)

    def is_heard(self, site: Any) -> bool:
        moved, system = self.column(site)
        return bool(system.C[self.both.layout[moved] != site].any())

    def system(self) -> tuple[Operators, Signals]:
        sites = np.arange(self.states.space.count)
        columns = enumerate(map(self.column, sites))
        terms = ((system, moved, self.states.at(site)) for site, (moved, system) in columns)
        operators, orders = placed_sum(terms, (self.both.size, self.states.size))
        return operators, Signals(self.states.space, np.repeat(sites, orders), "phi")


@dataclass(frozen=True, eq=False)
class SparseLoops(Loops):
    """Closed loops given as one sparse system, whose paths say which site moves which."""

    operators: Operators

    @cached_property
    def _transposed(self) -> list[Any]:
        return [sparse.csr_array(matrix.T) for matrix in self.operators[:3]]

    def row(self, site: Any) -> Row:
        A, B, C, _ = self.operators
        own = self.both.at(site)
        behind = sparsity.spread(A, sparsity.neighbours(C, own))
        heard = np.unique(self.states.layout[sparsity.neighbours(B, behind)])
        sources = np.append(site, heard[heard != site])
        columns = self.columns(sources)
        A, B, C = (
            matrix[rows][:, kept].toarray()
            for matrix, rows, kept in ((A, behind, behind), (B, behind, columns), (C, own, behind))
        )
        return Row(sources, [Matrices(A, B, C, np.zeros((len(own), len(columns))))])

    def is_heard(self, site: Any) -> bool:
        A, B, C = self._transposed
        ahead = sparsity.spread(A, sparsity.neighbours(B, self.states.at(site)))
        return bool((self.both.layout[sparsity.neighbours(C, ahead)] != site).any())
