"""Design on a network: every window alone, and then the groups that B1 ties together."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._numerics.arrays import sparsity
from ..._numerics.arrays.factors import diagonal_scale
from ..._numerics.arrays.sparsity import Sparse, cut, row_lists
from ..._numerics.arrays.stacks import EPS, Array, Matrices
from ..._numerics.lq.problems import LQSolutions, LQStack, Verdict
from ..._problem.problem import Problem
from ..._problem.workers import Runner
from ..._spaces.graph import Graph
from ..._spaces.signals import Signals
from ..._storage import Lazy
from ..closed_loops import Columns, WindowLoops
from ..interface import Solved
from ..network import NetworkWindows
from .optimum import Optimum, costs_from, window_response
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

    def pose(self, windows: NetworkWindows) -> LQStack:
        problem = windows.problem
        sites = list(self.directions)
        states = np.concatenate([problem.plant.states.at(site) for site in sites])
        dual = sparse.block_diag([item.dual for item in self.directions.values()], "csr")
        # Formed from its factor, a singular covariance stays singular to round-off.
        factor = dual @ sparse.csr_array(problem.B1)[states]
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
    entries = sparse.coo_array(covariance)
    sites = states.layout
    scale = diagonal_scale(covariance.diagonal())
    real = np.abs(entries.data) > 64 * EPS * scale[entries.row] * scale[entries.col]
    count = states.space.count
    return Graph.from_links(sites[entries.row[real]], sites[entries.col[real]], count).hears


def _refuse_widest_tie(problem: Problem, sizes: Array) -> None:
    """Test one row of ``B1 B1'``, from the widest disturbance, before the whole is formed."""
    B1 = sparse.csc_array(problem.B1)
    if B1.nnz == 0:
        return
    state = B1.indices[B1.indptr[np.diff(B1.indptr).argmax()]]
    row = B1[[state]].toarray()[0]
    lengths = np.sqrt(B1.power(2) @ np.ones(B1.shape[1]))
    correlated = np.abs(B1 @ row) > 64 * EPS * lengths * lengths[state]
    if len(sites := np.unique(problem.plant.states.layout[correlated])) > 1:
        require_small_tie(
            int(sizes[sites].sum()), f"{len(sites):,} sites, from site {sites[0]} on,"
        )


def _find_ties(windows: NetworkWindows) -> list[_Tie]:
    problem = windows.problem
    ties = []
    sizes = np.maximum(windows.state_counts, windows.input_counts)
    _refuse_widest_tie(problem, sizes)
    links = tied_sites(problem.covariance, problem.plant.states)
    for stack in sparsity.components(links) if links.nnz else ():
        for sites in stack if stack.shape[1] > 1 else ():
            subject = f"{len(sites):,} sites, from site {sites[0]} on,"
            require_small_tie(int(sizes[sites].sum()), subject)
            own = {site: problem.plant.states.at(site)[None] for site in sites.tolist()}
            blocks = {site: cut(problem.covariance, at, at)[0] for site, at in own.items()}
            ties.append(_Tie({site: Directions.of(block) for site, block in blocks.items()}))
            require_small_tie(int(sizes[ties[-1].owners].sum()), subject)
    return ties


def network_optimum(
    windows: NetworkWindows, runner: Runner, solved: Solved | None = None
) -> Optimum:
    """Return the optimum, from windows that are already `solved` if those are given."""
    problem = windows.problem
    locality = windows.locality
    ties = _find_ties(windows)
    plant = problem.plant
    count = problem.space.count
    verdicts = np.full(count, Verdict.SOLVED)
    costs = np.zeros(count)
    attained = np.ones(count, bool)
    batch, position = np.full((2, count), -1)
    if solved is None:
        solved = windows.solve(np.arange(count), runner)
    covariance = sparse.csr_array(problem.covariance)
    for number, (sites, solutions) in enumerate(solved):
        own = row_lists(plant.states.by_site, sites)
        costs[sites], attained[sites] = costs_from(solutions, cut(covariance, own, own))
        verdicts[sites] = solutions.verdict
        batch[sites] = number
        position[sites] = np.arange(len(sites))

    tied: dict[int, tuple[_Tie, LQSolutions]] = {}
    if ties and not verdicts.any():
        joints = runner.solve((tie.pose(windows) for tie in ties), len(ties))
        for tie, joint in zip(ties, joints, strict=True):
            verdicts[tie.owners] = joint.verdict
            costs[tie.owners] = 0.0
            attained[tie.owners] = costs_from(joint, np.ones(1))[1]
            np.add.at(costs, tie.owners, joint.value[0].sum(axis=1))
            tied.update(dict.fromkeys(tie.directions, (tie, joint)))

    def columns() -> list[Columns]:
        stacks = [
            Columns(sites[at], windows.members(sites[at]), place, *response[:4])
            for sites, solutions in solved
            for at, place, response in solutions.parts()
        ]
        stacks = (
            [stack.take(~np.isin(stack.cells, list(tied))) for stack in stacks] if tied else stacks
        )
        for site, (tie, joint) in tied.items():
            alone = window_response(solved[batch[site]][1], position[site])
            system = tie.response(site, window_response(joint, 0), alone, problem.discrete)
            stacks.append(Columns.single(site, windows.members(np.array([site])), system))
        return [stack for stack in stacks if len(stack.cells)]

    loops = WindowLoops(
        plant.states, plant.inputs, plant.dt, locality.delay, max(locality.band), Lazy(columns)
    )
    return Optimum(verdicts, costs, attained, loops)
