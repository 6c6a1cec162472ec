"""The one place that chooses between the windows of a lattice and those of a network."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._numerics.stacks import Array
from .._systems.lattice import Lattice
from .lattice_optimum import lattice_optima
from .lattice_windows import LatticeWindow
from .network_optimum import network_optimum
from .network_windows import NetworkWindows
from .optimum import Band, Optimum
from .problem import Problem
from .tasks import Runner


def optima(problem: Problem, bands: Sequence[Band], runner: Runner) -> Iterator[Optimum]:
    if isinstance(problem.space, Lattice):
        return iter(lattice_optima(problem, bands, runner))
    return (network_optimum(problem, band, runner) for band in bands)


def judge(problem: Problem, hops: int, sites: Array, runner: Runner) -> tuple[Array, bool]:
    """Return a verdict for every site, solving only `sites`, and if a wider band may differ."""
    if isinstance(problem.space, Lattice):
        window = LatticeWindow(problem, (hops, hops))
        coupled = any(kernel.band for kernel in problem.plant._operators[:2])
        grows = coupled and len(window.sites) < problem.space.count
        return runner.solve([window.pose()], 1)[0].verdict, grows
    windows, verdicts = NetworkWindows(problem, (hops, hops)), np.zeros(problem.space.count, int)
    for batch, solutions in windows.solve(sites, runner):
        verdicts[batch] = solutions.verdict
    now, wider = (problem.space.windows(np.flatnonzero(verdicts), h) for h in (hops, hops + 1))
    return verdicts, wider.nnz > now.nnz
