"""What the windows of a lattice and those of a network have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._numerics.arrays.stacks import Array
from .._numerics.lq.problems import Goal, LQSolutions, LQStack
from .._problem.locality import Delay, Locality
from .._problem.problem import Problem
from .._problem.workers import Runner
from .._spaces.space import Space
from .._storage import stored

# Batches of cells, each with the solutions of its windows.
Solved: TypeAlias = list[tuple[Array, LQSolutions]]


@stored("members")
class Members(NamedTuple):
    """The entries of (x, u) in the windows of some cells, states first.

    `rows` has a row for each cell. `offsets` says where each entry lies on a lattice.
    """

    rows: Array
    offsets: Array


class Windows(ABC):
    """The states and inputs that a disturbance at each cell may move."""

    def __init__(self, problem: Problem, locality: Locality) -> None:
        self.problem = problem
        self.locality = locality

    @abstractmethod
    def batches(self, cells: Array) -> Iterator[Array]:
        """Split the cells that have states into runs whose windows are equally large."""

    @abstractmethod
    def members(self, batch: Array) -> Members: ...

    @abstractmethod
    def weights(self, batch: Array) -> Array:
        """Return the weight on the members of each window."""

    @abstractmethod
    def pose(self, batch: Array) -> LQStack: ...

    @abstractmethod
    def can_grow(self, cells: Array) -> bool:
        """Say whether a wider band may change the verdict on one of these cells."""

    def solve(self, cells: Array, runner: Runner, goal: Goal = Goal.OPTIMUM) -> Solved:
        batches = list(self.batches(cells))
        tasks = (replace(self.pose(batch), goal=goal) for batch in batches)
        return list(zip(batches, runner.solve(tasks, sum(map(len, batches))), strict=True))

    def verdicts(self, cells: Array, runner: Runner) -> Array:
        """Return a verdict on feasibility for every cell, judging only `cells`."""
        verdicts = np.zeros(self.problem.space.cells, dtype=int)
        for batch, solutions in self.solve(cells, runner, Goal.VERDICT):
            verdicts[batch] = solutions.verdict
        return verdicts

    def releases(self, batch: Array) -> Array | None:
        """Return the first step at which each entry of each window may move."""
        if self.locality.delay is None:
            return None
        plant = self.problem.plant
        sites = np.append(plant.states.layout, plant.inputs.layout)
        return arrival_steps(self.locality.delay, plant.space, sites, batch, self.members(batch))


def arrival_steps(
    delay: Delay, space: Space, sites: Array, cells: Array, members: Members
) -> Array:
    """Return the steps that a message from each cell takes to each member of its window."""
    rows, offsets = members
    senders = np.repeat(cells, rows.shape[1])
    offsets = np.tile(offsets, (len(rows), 1))
    return delay.steps(space, sites[rows.ravel()], senders, offsets).reshape(rows.shape)
