"""Closed loops that are affine in finitely many coefficients of theta.

Theta is expanded around the H2 design, in an orthonormal basis, and only for the directions that
the disturbance excites. Any coefficients then give a stable loop within the band.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..._loop.performance import operator_performance
from ..._numerics.arrays.sparsity import Sparse, selection
from ..._numerics.arrays.stacks import Array, Matrices, adjoint, symmetrize
from ..._numerics.equations.lyapunov import output_power
from ..._numerics.sparse_loops.performance import sparse_performance
from ..._numerics.transfer.frequencies import analogue_poles, points_at
from ..._numerics.transfer.reduction import parallel
from ..._problem.workers import Runner
from ..._spaces.operators import part
from ..._spaces.spectral.fourier import symbols_of, wave_grid
from ..._types import BandLike
from ..._windows.closed_loops import Columns
from ..._windows.family import Family, FreeColumn, free_columns, in_window, single_columns
from ..._windows.interface import Windows
from ..._windows.optima.ties import Directions
from ..._windows.windows import optimum_with_freedom
from ..localized import Localized, accept_optimum
from .basis import Basis
from .patches import Fan, Patch, Places, channels_of, sample

# For each tie that changes, a table with a row for each channel and a column for each function.
Coefficients: TypeAlias = Mapping[int, Array]


class Expansion:
    """A *tie* is a set of cells that share a disturbance. Most cells are a tie of their own.

    The patches of a tie are built when they are first asked for.
    """

    def __init__(self, windows: Windows, band: BandLike) -> None:
        problem = windows.problem
        runner = Runner()
        optimum, self._solved = optimum_with_freedom(windows, runner)
        self.problem = problem
        self._windows = windows
        self.base = accept_optimum(problem, band, optimum, runner)
        space = problem.space
        cells = problem.plant.states.layout
        hits = space.entries(problem.B1)
        count = problem.B1.shape[1]
        links = selection(cells[hits.rows], space.cells).T @ selection(hits.columns, count)
        self._tie_of_cell = sparse.csgraph.connected_components(links @ links.T)[1]
        self.tie_of_source = np.full(count, -1)
        self.tie_of_source[hits.columns] = self._tie_of_cell[cells[hits.rows]]
        self.ties = np.unique(self.tie_of_source[hits.columns])
        places, _ = Places.distinct(space, hits.columns + count * cells[hits.rows], hits.offsets)
        self._shared = self.tie_of_source[np.bincount(places.rows % count, minlength=count) > 1]
        self._sources = Fan(space, problem.B1.T)
        self._patches: dict[int, list[Patch]] = {}

    def patches(self, ties: Array | Sequence[int]) -> list[list[Patch]]:
        if missing := [int(tie) for tie in ties if tie not in self._patches]:
            self._patches.update({tie: [] for tie in missing})
            cells = np.flatnonzero(np.isin(self._tie_of_cell, missing))
            for column in free_columns(self._windows, self._solved, cells):
                tie = int(self._tie_of_cell[column.cell])
                if tie in self._shared:
                    column = _around(column, self._base_columns[column.cell])
                self._patches[tie].append(self._patch(column))
        return [self._patches[tie] for tie in ties]

    def curvature(self, tie: int, basis: Basis) -> Sparse:
        """Return H, where a tie's coefficients c add ``c' H c`` to the cost of all cells."""
        (patches,) = self.patches([tie])
        problem = self.problem
        order = len(basis.A)
        free, direction = channels_of(patches)
        if tie not in self._shared:
            return sparse.eye_array(len(free) * order, format="csr")
        # Tied columns interact, by an integral whose integrand is smooth and periodic.
        frequencies, widths = self._quadrature(patches, basis)
        waves, shares = wave_grid(problem.space, 32)
        view = Fan(problem.space, problem.space.identity(problem.weight.shape[0]))
        rows, _, U, S = sample(patches, view, frequencies, waves, problem.discrete)
        weight = symbols_of(part(problem.weight, rows, rows), waves)[:, None]
        weights = (adjoint(U) @ weight @ U)[..., free[:, None], free]
        overlaps = (S @ adjoint(S)).conj()[:, None, direction[:, None], direction]
        pairs = np.einsum("k,f,kfcd->fcd", shares, widths, weights * overlaps)
        values = basis.at(points_at(frequencies, problem.discrete))
        table = np.einsum("fcd,fl,fm->cldm", pairs, values.conj(), values, optimize=True)
        return sparse.csr_array(symmetrize(table.real.reshape(2 * (len(free) * order,))))

    def design(self, basis: Basis, coefficients: Coefficients) -> Localized:
        """Return the closed loops of some coefficients, with their cost computed afresh."""
        columns = []
        thetas = []
        costs = self.base.costs.copy()
        for tie, table in coefficients.items():
            (patches,) = self.patches([tie])
            order = table.shape[1]
            own = Basis(basis.A[:order, :order], basis.B[:order])
            added = table * (self.curvature(tie, own) @ table.ravel()).reshape(table.shape)
            ends = np.cumsum([patch.channels for patch in patches])[:-1]
            for patch, rows, extra in zip(
                patches, np.split(table, ends), np.split(added, ends), strict=True
            ):
                columns.append(patch.column)
                thetas.append(_theta(patch, own, rows))
                if tie in self._shared:
                    costs[patch.column.cell] += extra.sum()
                else:
                    costs[patch.column.cell] = self._own_cost(patch, thetas[-1])
        if not columns:
            return self.base
        others = () if self.problem.space.invariant else self.base.loops.columns()
        loops = Family(self.problem, self._windows.locality, columns).loops(thetas, others)
        design = replace(self.base, loops=loops, costs=costs)
        if not np.isin(list(coefficients), self._shared).any():
            return design
        return replace(design, costs=costs + _whole_cost(design) - costs.mean())

    @cached_property
    def _base_columns(self) -> dict[int, Columns]:
        return single_columns(self.base.loops)

    def _patch(self, column: FreeColumn) -> Patch:
        own = self.problem.plant.states.in_cell(column.cell)
        origin = np.zeros((len(own), self.problem.space.ndim), dtype=int)
        sources, drive = self._sources.of(Places(own, origin))
        # Transposing B1 mirrored its offsets.
        sources = sources._replace(offsets=-sources.offsets)
        return Patch(column, sources, drive.T, Directions.of(drive.T @ drive))

    def _quadrature(self, patches: Sequence[Patch], basis: Basis) -> tuple[Array, Array]:
        count = max(256, 4 * len(basis.A))
        discrete = self.problem.discrete
        angles = np.pi * ((np.arange(count) + 0.5) / count - 0.5)
        poles = np.append(poles_of(patches, discrete), -np.abs(analogue_poles(basis.A, discrete)))
        slow = np.abs(poles).min()
        fast = np.abs(poles).max()
        # The midpoint rule, in a variable that is stretched to cover every time scale.
        power = 1 + np.log10(fast / slow) // 1.5
        tangents = np.abs(np.tan(angles))
        frequencies = np.sqrt(slow * fast) * np.sinh(power * np.arcsinh(np.tan(angles)))
        slopes = power * np.hypot(np.sqrt(slow * fast), frequencies) * np.hypot(1, tangents)
        return frequencies, slopes / count / (1 + frequencies**2 if discrete else 2)

    def _own_cost(self, patch: Patch, theta: Matrices) -> float:
        A, B, C, _ = patch.column.closed(theta)
        B = B @ patch.directions.basis
        Q = C.T @ patch.column.weight @ C
        return float(output_power(A[None], B[None], Q[None], self.problem.discrete)[0])


def poles_of(patches: Sequence[Patch], discrete: bool) -> Array:
    """Return the H2 design's poles, in discrete time through the bilinear map."""
    return np.concatenate([analogue_poles(patch.column.system.A, discrete) for patch in patches])


def _theta(patch: Patch, basis: Basis, coefficients: Array) -> Matrices:
    free, directions = patch.shape
    D = np.zeros(patch.column.theta_shape)
    A = np.kron(np.eye(directions), basis.A)
    B = np.kron(patch.directions.dual, basis.B)
    kept = slice(len(A) if coefficients.any() else 0)
    return Matrices(A[kept, kept], B[kept], coefficients.reshape(free, len(A))[:, kept], D)


def _whole_cost(design: Localized) -> float:
    problem = design.problem
    (A, B, C, _), _ = design.closed_loops()
    operators = A, B @ problem.B1, C, problem.weight
    if problem.space.invariant:
        return operator_performance(problem.space, *operators, problem.discrete).cost
    return sparse_performance(*operators, problem.discrete, exact=True).cost / problem.space.count


def _around(column: FreeColumn, given: Columns) -> FreeColumn:
    """Take another response to the disturbance, and keep the response to t."""
    A, B, C, D = in_window(column, given)
    free = np.arange(column.system.B.shape[1]) >= column.starts
    wide = np.eye(column.starts, len(free))
    driven = column.system._replace(B=column.system.B * free)
    return column._replace(system=parallel([Matrices(A, B @ wide, C, D @ wide), driven]))
