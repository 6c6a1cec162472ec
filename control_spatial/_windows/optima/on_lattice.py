"""Design on a lattice, where one window serves every site."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._numerics.arrays.stacks import Matrices
from ..._numerics.lq.problems import LQSolutions, LQStack
from ..._problem.locality import Locality
from ..._problem.problem import Problem
from ..._problem.workers import Runner
from ..._spaces.operators import part
from ..lattice import LatticeWindow
from .modal import SplitWeight
from .optimum import Optimum, costs_from, window_response
from .ties import Directions, require_small_tie, stack_copies, tied_response


def lattice_optima(
    problem: Problem, localities: Sequence[Locality], runner: Runner, modal: bool = True
) -> list[Optimum]:
    windows = [LatticeWindow(problem, locality) for locality in localities]
    A, B, _, _ = problem.plant.wrapped
    if problem.covariance.band:
        return [_tied_optimum(each, runner) for each in windows]
    uniform = all(
        len(each.states) == len(each.inputs) and not each.locality.delay for each in windows
    )
    if modal and uniform and not (A.band or B.band) and (split := SplitWeight.of(problem.weight)):
        return _modal_optima(problem, windows, split, runner)
    solved = runner.solve((each.pose() for each in windows), len(windows))
    return [_plain_optimum(*pair) for pair in zip(windows, solved, strict=True)]


def _plain_optimum(each: LatticeWindow, solutions: LQSolutions) -> Optimum:
    loops = each.loops(lambda: each.by_offset(window_response(solutions, 0)))
    return Optimum(solutions.verdict, *costs_from(solutions, each.problem.covariance[0]), loops)


def _modal_optima(
    problem: Problem, windows: list[LatticeWindow], split: SplitWeight, runner: Runner
) -> list[Optimum]:
    modes = [split.modes(each.lattice, each.sites) for each in windows]
    weights = np.concatenate([item.weights for item in modes])
    site = np.hstack([kernel[0] for kernel in problem.plant.wrapped[:2]])
    plants = np.broadcast_to(site, (len(weights), *site.shape))
    (solved,) = runner.solve([LQStack.unconfined(plants, weights, problem.discrete)], len(weights))
    costs, attained = costs_from(solved, problem.covariance[0])
    optima = []
    first = 0
    for each, item in zip(windows, modes, strict=True):
        own = first + np.arange(len(item.shares))
        first = first + len(item.shares)
        failures = solved.verdict[own][solved.verdict[own] > 0]
        verdict = np.array([failures.min() if len(failures) else 0])
        loops = each.loops(partial(item.response, solved.take(own)))
        cost = np.array([item.shares @ costs[own]])
        optima.append(Optimum(verdict, cost, np.array([attained[own].all()]), loops))
    return optima


def _tied_optimum(each: LatticeWindow, runner: Runner) -> Optimum:
    problem = each.problem
    directions = Directions.of(problem.covariance[(0,) * each.lattice.ndim])
    size = max(len(each.states) * each.n, len(each.inputs) * each.m)
    require_small_tie(len(directions.dual) * size, "the directions that it excites")
    posed = each.pose()
    (alone,) = runner.solve([posed], 1)
    if alone.verdict.any():
        return Optimum(
            alone.verdict,
            np.zeros(1),
            np.ones(1, bool),
            each.loops(partial(window_response, alone, 0)),
        )
    factor = directions.dual @ problem.B1
    covariance = factor @ factor.T
    stacked, places = stack_copies(
        [(posed, direction) for direction in directions.basis.T],
        lambda a, b: each.cut(part(covariance, [b], [a]) * problem.weight),
    )
    (joint,) = runner.solve([stacked], 1)

    def response() -> Matrices:
        motions = window_response(joint, 0), places, directions, window_response(alone, 0)
        return each.by_offset(tied_response(*motions, problem.discrete))

    return Optimum(joint.verdict, *costs_from(joint, np.ones(1)), each.loops(response))
