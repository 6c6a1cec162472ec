"""A banded gain on a lattice, optimized on a grid of wavenumbers, refined until it settles."""

from typing import cast

import numpy as np

from ..._numerics.descent.gain_cost import GainProblem
from ..._problem.problem import Problem
from ..._spaces.lattices.convolution import blocks_at
from ..._spaces.lattices.kernel import make_kernel, symbols_at, taps_of
from ..._spaces.lattices.lattice import Lattice, sites_within
from ..._spaces.operators import block
from ..._spaces.space import Operator
from ..._spaces.spectral.fourier import half_wavenumbers
from .search import Gain, NoGainFound, describe_search, judge_gain, local_optimum

# The first grid's points along an axis, by the number of axes, and the most points of any grid.
_FIRST_GRID, _MOST_POINTS = {1: 64, 2: 16}, 2**15
# A grid serves once a finer one changes the cost by less than this share.
_SETTLED = 1e-10
# A larger ring is checked as the infinite lattice, whose cost then equals its own.
_LARGE_RING = 4000


def lattice_gain(problem: Problem, hops: int, initial: Operator | None) -> Gain:
    lattice = cast(Lattice, problem.space)
    n, m = problem.plant.operators.B.shape
    offsets = sites_within(lattice, hops, n * m)
    tap, rows, columns = np.indices((len(offsets), m, n)).reshape(3, -1)
    kernels = [block([list(problem.plant.wrapped[:2])]), problem.weight, problem.covariance]
    bound = any(taps_of(kernel).ring for kernel in kernels)
    reach = max(hops, *(kernel.band for kernel in kernels))
    side = np.inf if bound else max(_FIRST_GRID.get(lattice.ndim, 6), 4 * reach)

    def pose(side: float) -> tuple[GainProblem, Lattice]:
        grid = Lattice(tuple(size if size <= 2 * side else int(side) for size in lattice.shape))
        waves, shares = half_wavenumbers(grid)
        plant, weight, noise = (symbols_at(kernel, waves) for kernel in kernels)
        phases = np.exp(-1j * waves @ offsets.T)[:, tap]
        return GainProblem(
            plant, weight, noise, shares, rows, columns, phases, problem.discrete
        ), grid

    entries = (
        None if initial is None else blocks_at(taps_of(lattice.wrapped(initial)), offsets).ravel()
    )
    # Offsets that wrap around mean nothing on another ring.
    ring = lattice if lattice.finite and 2 * hops >= min(lattice.shape) else None
    posed, grid = pose(side)
    while True:
        outcome = local_optimum(posed, entries)
        side = 2 * side
        entries = outcome.point.entries
        last = grid == lattice or grid.count * 2**lattice.ndim > _MOST_POINTS
        posed, grid = pose(side)
        finer = posed.evaluate(entries)
        settled = (
            finer is not None and abs(finer.cost - outcome.point.cost) <= _SETTLED * finer.cost
        )
        if settled or last:
            K = make_kernel(offsets, entries.reshape(len(offsets), m, n), ring)
            endless = settled and lattice.count > _LARGE_RING and not (bound or ring or last)
            found = judge_gain(problem, K, lattice.unrolled if endless else lattice)
            if found.stable:
                stationary = outcome.stationary and (settled or grid == lattice)
                return Gain(
                    K, found.cost, 0.0, describe_search(outcome._replace(stationary=stationary))
                )
            if last:
                raise NoGainFound
