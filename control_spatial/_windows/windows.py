"""The one place that chooses between the windows of a lattice and those of a network."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._errors import UNSTABILIZABLE, InfeasibleError, list_sites
from .._numerics.arrays.stacks import Array, realify
from .._numerics.lq.confined import solve
from .._numerics.lq.problems import Goal, LQStack
from .._problem.locality import Locality
from .._problem.problem import Problem
from .._problem.workers import Runner
from .._spaces.ambiguity import warn_of_dense_graph
from .._spaces.spectral.fourier import symbols_of, wave_grid
from .interface import Solved, Windows
from .lattice import LatticeWindow
from .network import NetworkWindows
from .optima.on_lattice import lattice_optima
from .optima.on_network import network_optimum
from .optima.optimum import Optimum, explain, is_infeasible

# Up to so many states and wavenumbers, an error first finds out whether any controller could help.
_QUICK_STATES, _QUICK_WAVES = 400, 16


def windows_of(problem: Problem, locality: Locality) -> Windows:
    return (LatticeWindow if problem.space.invariant else NetworkWindows)(problem, locality)


def optima(problem: Problem, localities: Sequence[Locality], runner: Runner) -> Iterator[Optimum]:
    warn_of_dense_graph(problem.space)
    if problem.space.invariant:
        return iter(lattice_optima(problem, localities, runner))
    return (network_optimum(NetworkWindows(problem, each), runner) for each in localities)


def optimum_with_freedom(windows: Windows, runner: Runner) -> tuple[Optimum, Solved]:
    """Also return the windows with the inputs that they leave free."""
    problem = windows.problem
    warn_of_dense_graph(problem.space)
    solved = windows.solve(np.arange(problem.space.cells), runner, Goal.FAMILY)
    if isinstance(windows, NetworkWindows):
        return network_optimum(windows, runner, solved), solved
    return lattice_optima(problem, [windows.locality], runner)[0], solved


def infeasible(
    windows: Windows, verdicts: Array, runner: Runner, subject: str, widen: str
) -> InfeasibleError:
    """Return the error for a band, with the cause and the remedies that apply."""
    problem = windows.problem
    sites = np.flatnonzero(is_infeasible(verdicts))
    if too_slow(windows, sites, runner):
        cause = f"messages are too slow to confine a disturbance at {list_sites(sites)}"
        return InfeasibleError(
            f"{subject}: {cause}; lower delay, or use banded_lqr and check it with delay=", sites
        )
    if _nothing_stabilizes(problem):
        return InfeasibleError(f"{subject}: {explain(verdicts)}. Indeed {UNSTABILIZABLE}", sites)
    remedies = ["use banded_lqr, which lets a disturbance spread and fade"]
    if windows.can_grow(sites):
        remedies += [widen] if widen else []
    elif not problem.space.invariant:
        remedies.insert(0, "add links to graph, so that messages follow the plant's couplings")
    if len(np.unique(problem.plant.inputs.layout)) < problem.space.cells:
        remedies.append("add inputs there")
    return InfeasibleError(f"{subject}: {explain(verdicts)}; {', or '.join(remedies)}", sites)


def _nothing_stabilizes(problem: Problem) -> bool:
    """Say whether even a centralized controller fails, where that is quick to find out."""
    space = problem.space
    A, B, _, _ = problem.plant.wrapped
    if A.shape[0] > _QUICK_STATES:
        return False
    waves, _ = wave_grid(space, _QUICK_WAVES)
    A, B = (symbols_of(M, waves) for M in (A, B))
    plant = np.block([realify(A), realify(B)] if space.invariant else [A, B])
    weight = np.tile(np.eye(plant.shape[2]), (len(plant), 1, 1))
    posed = replace(LQStack.unconfined(plant, weight, problem.discrete), goal=Goal.VERDICT)
    return bool(is_infeasible(solve(posed).verdict).any())


def too_slow(windows: Windows, sites: Array, runner: Runner) -> bool:
    """Say whether these infeasible sites would be feasible without the delay."""
    if windows.locality.delay is None:
        return False
    prompt = windows_of(windows.problem, windows.locality._replace(delay=None))
    return not is_infeasible(prompt.verdicts(sites, runner)).any()


def require_feasible(windows: Windows, verdicts: Array, runner: Runner) -> None:
    if is_infeasible(verdicts).any():
        states, inputs = windows.locality.band
        subject = f"band={states if states == inputs else (states, inputs)} is infeasible"
        raise infeasible(windows, verdicts, runner, subject, "widen the band (see smallest_band)")
