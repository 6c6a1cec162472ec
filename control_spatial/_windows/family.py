"""Every closed loop within a band.

On a window's stabilizable subspace the input is ``u = K z + freedom t``, with K stabilizing and t
free. So a cell's columns are the response of K plus the response to ``t = theta w``, for any
stable, strictly proper theta.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics.arrays.factors import diagonal_scale
from .._numerics.arrays.stacks import Array, Matrices, diagonal
from .._numerics.lq.problems import Goal
from .._numerics.transfer.reduction import evaluate, series
from .._problem.locality import Locality
from .._problem.problem import Problem
from .._problem.workers import Runner
from .._spaces.operators import Quadruple
from .._spaces.signals import Signals
from .._spaces.space import Entries, joined_entries
from .._storage import Lazy, stored
from .closed_loops import ClosedLoops, Columns, WindowLoops, column_system
from .interface import Members, Solved, Windows
from .lattice import LatticeWindow
from .optima.optimum import require_accurate, window_response
from .windows import require_feasible, windows_of

# An input whose scaled cost is below this has none, and is not scaled up further.
_COSTLESS = 1e-12


@stored("free column")
class FreeColumn(NamedTuple):
    """One cell's window: `system` maps its own states' disturbance, then t, to the `members`."""

    cell: int
    members: Members
    system: Matrices
    starts: int
    weight: Array

    @property
    def theta_shape(self) -> tuple[int, int]:
        return self.system.B.shape[1] - self.starts, self.starts

    def closed(self, theta: Matrices) -> Matrices:
        A, B, C, _ = theta
        both = Matrices(
            A,
            B,
            np.vstack([np.zeros((self.starts, len(A))), C]),
            np.eye(self.system.B.shape[1], self.starts),
        )
        return series(both, self.system)


@stored("family")
@dataclass(frozen=True, eq=False)
class Family:
    problem: Problem
    locality: Locality
    columns: list[FreeColumn]

    def loops(self, thetas: Sequence[Matrices], others: Sequence[Columns] = ()) -> ClosedLoops:
        """Return the closed loops for one theta at each of the `columns`, and else `others`."""
        plant = self.problem.plant
        systems = list(map(FreeColumn.closed, self.columns, thetas))
        if plant.space.invariant:
            window = LatticeWindow(self.problem, self.locality)
            return window.loops(lambda: window.by_offset(systems[0]))
        stacks = [
            Columns.single(own.cell, own.members, system)
            for own, system in zip(self.columns, systems, strict=True)
        ]
        cells = [own.cell for own in self.columns]
        kept = (stack.take(~np.isin(stack.cells, cells)) for stack in others)
        stacks += [stack for stack in kept if len(stack.cells)]
        return WindowLoops(
            plant.states,
            plant.inputs,
            plant.dt,
            None,
            max(self.locality.band),
            Lazy(lambda: stacks),
        )

    @cached_property
    def free(self) -> Signals:
        """The signals t."""
        cells = [np.full(column.theta_shape[0], column.cell) for column in self.columns]
        return Signals(self.problem.space, np.concatenate(cells), "t")

    @cached_property
    def system(self) -> tuple[Quadruple, Signals]:
        """The operators from (disturbed states, t) to (x, u), and their own states."""
        plant = self.problem.plant
        space = self.problem.space
        starts = plant.states.joined(self.free)
        both = plant.states.joined(plant.inputs)
        direct = []
        for own in self.columns:
            (rows,), offsets = own.members
            i, j = np.nonzero(own.system.D)
            direct.append(
                Entries(rows[i], starts.in_cell(own.cell)[j], own.system.D[i, j], offsets[i])
            )
        operators, states = column_system(
            [Columns.single(*own[:3]) for own in self.columns], starts, both
        )
        return operators._replace(
            D=space.assemble(joined_entries(direct), operators.D.shape)
        ), states


def solve_family(problem: Problem, locality: Locality, runner: Runner) -> Family:
    windows = windows_of(problem, locality)
    cells = np.arange(problem.space.cells)
    solved = windows.solve(cells, runner, Goal.FAMILY)
    verdicts = np.zeros_like(cells)
    for batch, solutions in solved:
        verdicts[batch] = solutions.verdict
    require_feasible(windows, verdicts, runner)
    require_accurate(verdicts)
    columns = free_columns(windows, solved, cells)
    return Family(problem, locality, sorted(columns, key=lambda column: column.cell))


def free_columns(windows: Windows, solved: Solved, cells: Array) -> Iterator[FreeColumn]:
    """Build some windows around their optimal gains, with t scaled so that it costs its energy."""
    wanted = np.zeros(windows.problem.space.cells, dtype=bool)
    problem = windows.problem
    wanted[cells] = True
    for batch, everyone in solved:
        if not len(chosen := np.flatnonzero(wanted[batch])):
            continue
        batch = batch[chosen]
        solutions = everyone.take(chosen)
        rows, offsets = windows.members(batch)
        weights = windows.weights(batch)
        for members, places, response in solutions.parts():
            assert response.freedom is not None and response.drive is not None
            for member, place in zip(members.tolist(), places, strict=True):
                A, B, C, D = window_response(solutions, member)
                drive = response.drive[place]
                free = response.freedom[place]
                direct = np.vstack([np.zeros((len(C) - len(free), free.shape[1])), free])
                scale = _whitening(Matrices(A, drive, C, direct), weights[member], problem.discrete)
                yield FreeColumn(
                    int(batch[member]),
                    Members(rows[member, None], offsets),
                    Matrices(A, np.hstack([B, drive @ scale]), C, np.hstack([D, direct @ scale])),
                    B.shape[1],
                    weights[member],
                )


def _whitening(free: Matrices, weight: Array, discrete: bool) -> Array:
    """Around the optimal gain, the cost of t is the same at every frequency."""
    response = evaluate(free, np.array([-1.0]))[0] if discrete else free.D
    cost = response.T @ weight @ response
    scale = diagonal_scale(diagonal(cost))
    values, vectors = np.linalg.eigh(cost / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, _COSTLESS))) @ vectors.T / scale[:, None]


def in_window(column: FreeColumn, given: Columns) -> Matrices:
    """Return the part of another single column that lies in this one's window."""
    (A,), (B,), (C,) = given.systems()
    ours, theirs = (
        np.column_stack([each.rows[0], each.offsets]) for each in (column.members, given.members)
    )
    return Matrices(
        A, B, (ours[:, None] == theirs).all(axis=2) @ C, np.zeros((len(ours), B.shape[1]))
    )


def single_columns(loops: ClosedLoops) -> dict[int, Columns]:
    return {
        cell: stack.take([k])
        for stack in loops.columns()
        for k, cell in enumerate(stack.cells.tolist())
    }
