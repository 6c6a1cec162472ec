"""Design on a network: every window alone, and then the groups that B1 ties together."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from .._numerics import sparsity
from .._numerics.confined import Problems, Solutions, Verdict
from .._numerics.factors import diagonal_scale
from .._numerics.sparsity import Sparse, cut, row_lists
from .._numerics.stacks import EPS, Array, Matrices
from .._systems.graph import Graph
from .._systems.signals import Signals
from .loops import WindowLoops
from .network_windows import NetworkWindows
from .optimum import Band, Optimum, costs_from, motion
from .problem import Problem
from .tasks import Runner
from .ties import Directions, require_small_tie, stack_copies, tied_response


@dataclass
class _Tie:
    """Sites that share a disturbance, with a copy of a window for each excited direction."""

    directions: dict[int, Directions]

    def __post_init__(self) -> None:
        self.owners = np.repeat(
            list(self.directions), [len(d.dual) for d in self.directions.values()]
        )
        self.places: list[Array] = []

    def pose(self, windows: NetworkWindows) -> Problems:
        problem, sites = windows.problem, list(self.directions)
        states = np.concatenate([problem.plant._states.at(site) for site in sites])
        dual = sparse.block_diag([item.dual for item in self.directions.values()], "csr")
        # Formed from its factor, a singular covariance stays singular to round-off.
        factor = dual @ problem.B1[states]
        covariance = (factor @ factor.T).toarray()
        posed = {site: windows.pose(np.array([site])) for site in sites}
        copies = [(posed[site], v) for site, item in self.directions.items() for v in item.basis.T]
        members = [windows.at(site)[None] for site in self.owners]
        stacked, self.places = stack_copies(
            copies, lambda a, b: covariance[a, b] * cut(problem.weight, members[a], members[b])[0]
        )
        return stacked

    def response(self, site: int, joint: Matrices, alone: Matrices, discrete: bool) -> Matrices:
        places = [self.places[copy] for copy in np.flatnonzero(self.owners == site)]
        return tied_response(joint, places, self.directions[site], alone, discrete)


def tied_sites(covariance: Sparse, states: Signals) -> Sparse:
    """Return true at i, j where the disturbances at two different sites are correlated."""
    entries, sites = sparse.coo_array(covariance), states.layout
    scale = diagonal_scale(covariance.diagonal())
    real = np.abs(entries.data) > 64 * EPS * scale[entries.row] * scale[entries.col]
    count = states.space.count
    return Graph.from_links(sites[entries.row[real]], sites[entries.col[real]], count).hears


def _find_ties(windows: NetworkWindows) -> list[_Tie]:
    problem, ties = windows.problem, []
    links = tied_sites(problem.covariance, problem.plant._states)
    sizes = np.maximum(windows.state_counts, windows.input_counts)
    for stack in sparsity.components(links) if links.nnz else ():
        for sites in stack if stack.shape[1] > 1 else ():
            subject = f"{len(sites):,} sites, from site {sites[0]} on,"
            require_small_tie(int(sizes[sites].sum()), subject)
            own = {site: problem.plant._states.at(site)[None] for site in sites.tolist()}
            blocks = {site: cut(problem.covariance, at, at)[0] for site, at in own.items()}
            ties.append(_Tie({site: Directions.of(block) for site, block in blocks.items()}))
            require_small_tie(int(sizes[ties[-1].owners].sum()), subject)
    return ties


def network_optimum(problem: Problem, band: Band, runner: Runner) -> Optimum:
    windows, plant, count = NetworkWindows(problem, band), problem.plant, problem.space.count
    ties = _find_ties(windows)
    verdicts, costs, attained = (
        np.full(count, Verdict.SOLVED),
        np.zeros(count),
        np.ones(count, bool),
    )
    batch, position = np.full((2, count), -1)
    solved = windows.solve(np.arange(count), runner)
    covariance = sparse.csr_array(problem.covariance)
    for number, (sites, solutions) in enumerate(solved):
        own = row_lists(plant._states.by_site, sites)
        costs[sites], attained[sites] = costs_from(solutions, cut(covariance, own, own))
        verdicts[sites], batch[sites] = solutions.verdict, number
        position[sites] = np.arange(len(sites))

    tied: dict[int, tuple[_Tie, Solutions]] = {}
    if ties and not verdicts.any():
        joints = runner.solve((tie.pose(windows) for tie in ties), len(ties))
        for tie, joint in zip(ties, joints, strict=True):
            verdicts[tie.owners], costs[tie.owners] = joint.verdict, 0.0
            attained[tie.owners] = costs_from(joint, np.ones(1))[1]
            np.add.at(costs, tie.owners, joint.value[0].sum(axis=1))
            tied.update(dict.fromkeys(tie.directions, (tie, joint)))

    def alone(site: int) -> Matrices:
        return motion(solved[batch[site]][1], position[site])

    @cache
    def together(site: int) -> Matrices:
        tie, joint = tied[site]
        return tie.response(site, motion(joint, 0), alone(site), problem.discrete)

    def column(site: int) -> tuple[Array, Matrices]:
        if batch[site] < 0:
            return np.zeros(0, dtype=int), Matrices(*np.zeros((4, 0, 0)))
        return windows.at(site), together(site) if site in tied else alone(site)

    loops = WindowLoops(plant._states, plant._inputs, plant.dt, max(band), column)
    return Optimum(verdicts, costs, attained, loops)
