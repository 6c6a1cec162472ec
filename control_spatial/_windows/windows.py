"""The one place that chooses between the windows of a lattice and those of a network."""

from collections.abc import Iterator, Sequence

from .._spaces.ambiguity import warn_of_dense_graph
from .interface import Windows
from .lattice import LatticeWindow
from .lattice_optimum import lattice_optima
from .locality import Locality
from .network import NetworkWindows
from .network_optimum import network_optimum
from .optimum import Optimum
from .problem import Problem
from .tasks import Runner


def windows_of(problem: Problem, locality: Locality) -> Windows:
    return (LatticeWindow if problem.space.invariant else NetworkWindows)(problem, locality)


def optima(problem: Problem, localities: Sequence[Locality], runner: Runner) -> Iterator[Optimum]:
    warn_of_dense_graph(problem.space)
    if problem.space.invariant:
        return iter(lattice_optima(problem, localities, runner))
    return (network_optimum(problem, locality, runner) for locality in localities)
