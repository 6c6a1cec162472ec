"""Closed loops that are affine in finitely many coefficients of theta.

Theta is expanded around the H2 design, in an orthonormal basis, and only for the directions that
the disturbance excites. Any coefficients then give a stable loop within the band.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._arguments import band_pair
from ..._numerics.large import sparse_performance
from ..._numerics.lyapunov import output_power
from ..._numerics.reduction import parallel
from ..._numerics.sparsity import Sparse, scatter
from ..._numerics.stacks import Array, Matrices, adjoint, symmetrize
from ..._realization.performance import operator_performance
from ..._spaces.fourier import symbols_of, wave_grid
from ..._spaces.operators import columns_at, crosses, part
from ..._spaces.space import Operator
from ..._windows.closed_loops import Columns
from ..._windows.family import FreeColumn, in_window, single_columns, solve_family
from ..._windows.locality import Locality
from ..._windows.tasks import Runner
from ..._windows.ties import Directions
from ..localized import Localized


class Basis(NamedTuple):
    """Orthonormal, strictly proper functions: the states of ``(A, B)``."""

    A: Array
    B: Array

    @classmethod
    def delays(cls, order: int) -> "Basis":
        return cls(np.eye(order, k=-1), np.eye(order, 1))

    @classmethod
    def lags(cls, order: int, slow: float, fast: float, discrete: bool) -> "Basis":
        """Chain all-pass sections whose rates fill a range ever more finely as the order grows."""
        places = np.array(
            [int(f"{k:b}"[::-1], 2) / 2 ** k.bit_length() for k in range(1, order + 1)]
        )
        B = np.sqrt(2 * slow * (fast / slow) ** places)[:, None]
        A, one = -np.tril(B @ B.T, -1) - np.diag(B[:, 0] ** 2 / 2), np.eye(order)
        if not discrete:
            return cls(A, B)
        resolvent = np.tril(np.linalg.inv(one - A))
        return cls((one + A) @ resolvent, np.sqrt(2) * resolvent @ B)

    def at(self, points: Array) -> Array:
        return np.linalg.solve(points[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None])[
            ..., 0
        ]


class Expansion:
    """A *channel* leads from an excited direction of a cell to one of that cell's free inputs.

    The coefficients are a table with a row for each channel and a column for each basis function.
    """

    def __init__(self, base: Localized, runner: Runner) -> None:
        self.base, self.problem = base, base.problem
        problem, space, x = base.problem, base.problem.space, base.problem.plant.states
        family = solve_family(problem, Locality(*band_pair(base.band)), runner)
        self.tied = bool(crosses(space.entries(problem.covariance), x.layout, x.layout).any())
        if self.tied:
            given = single_columns(base.loops)
            family = replace(
                family, columns=[_around(own, given[own.cell]) for own in family.columns]
            )
        self.family, (self.operators, self.states) = family, family.system
        origin, self._duals, self._bases = np.zeros((x.size, space.ndim), dtype=int), [], []
        channels, pieces, first = [np.zeros((2, 0), dtype=int)], [], 0
        for own in family.columns:
            at = x.in_cell(own.cell)
            excited, dual = Directions.of(columns_at(problem.covariance, at, at, origin[at]))
            directions, first = first + np.arange(len(dual)), first + len(dual)
            channels.append(
                np.reshape(
                    np.meshgrid(family.free.in_cell(own.cell), directions, indexing="ij"), (2, -1)
                )
            )
            pieces.append((dual, directions, at))
            self._duals.append(dual)
            self._bases.append(excited)
        self.free, self.direction = np.hstack(channels)
        self.excitation = space.wrapped(space.local(scatter(pieces, (first, x.size))) @ problem.B1)

    def responses(self, view: Operator) -> tuple[Operator, Operator, Operator, Operator, Operator]:
        """Return F, the entries of w and of t, and the maps from z and t to ``view @ (x, u)``."""
        (F, B, C, D), n, wrap = (
            self.operators,
            self.problem.plant.states.size,
            self.problem.space.wrapped,
        )
        entry, drive, direct = (
            part(M, slice(None), at)
            for M, at in ((B, slice(n)), (B, slice(n, None)), (D, slice(n, None)))
        )
        return F, wrap(entry @ self.problem.B1), drive, wrap(view @ C), wrap(view @ direct)

    def speeds(self) -> Array:
        """Return the closed loop's poles as frequencies, by the bilinear map in discrete time."""
        poles = np.concatenate([np.linalg.eigvals(own.system.A) for own in self.family.columns])
        return np.abs((poles - 1) / (poles + 1) if self.problem.discrete else poles)

    def points(self, frequencies: Array) -> Array:
        return (
            (1 + 1j * frequencies) / (1 - 1j * frequencies)
            if self.problem.discrete
            else 1j * frequencies
        )

    def sample(
        self, view: Operator, frequencies: Array, waves: Array
    ) -> tuple[Array, Array, Array]:
        """Return the response to w, that to t, and the excitation, by frequency and wavenumber."""
        F, entry, drive, C, D = self.responses(view)
        pencils = self.points(frequencies)[:, None, None] * np.eye(F.shape[0]) - symbols_of(
            F, waves[:1]
        )
        entry, drive, C, D, S = (
            symbols_of(M, waves) for M in (entry, drive, C, D, self.excitation)
        )
        seen = C @ np.linalg.inv(pencils)[:, None]
        return seen @ entry, seen @ drive + D, np.broadcast_to(S, (len(frequencies), *S.shape))

    def curvature(self, basis: Basis) -> Sparse:
        """Return H, where the coefficients c add ``c' H c`` to the cost of all cells."""
        space, size = self.problem.space, len(self.free) * len(basis.A)
        if not self.tied:
            return sparse.eye_array(size, format="csr")
        # Tied columns interact, by an integral whose integrand is smooth and periodic.
        angles = np.pi * ((np.arange(count := 256) + 0.5) / count - 0.5)
        scale = 1.0 if self.problem.discrete else float(np.exp(np.log(self.speeds()).mean()))
        frequencies, (waves, shares) = scale * np.tan(angles), wave_grid(space, 32)
        widths = (
            np.ones(count) / count
            if self.problem.discrete
            else scale / (2 * count * np.cos(angles) ** 2)
        )
        _, U, S = self.sample(space.identity(self.problem.weight.shape[0]), frequencies, waves)
        prices = (adjoint(U) @ symbols_of(self.problem.weight, waves) @ U)[
            ..., self.free[:, None], self.free
        ]
        pairs = np.einsum(
            "k,fkcd->fcd",
            shares,
            prices * (S[0] @ adjoint(S[0])).conj()[..., self.direction[:, None], self.direction],
        )
        values = basis.at(self.points(frequencies))
        table = np.einsum(
            "fcd,flm->cldm",
            pairs,
            widths[:, None, None] * values.conj()[..., None] * values[:, None],
            optimize=True,
        )
        return sparse.csr_array(symmetrize(table.real.reshape(size, size)))

    def design(self, basis: Basis, coefficients: Array) -> Localized:
        """Return the closed loops of some coefficients, with their cost computed afresh."""
        thetas, cells = [], self.family.free.layout[self.free]
        for own, dual in zip(self.family.columns, self._duals, strict=True):
            C = coefficients[cells == own.cell].reshape(
                own.theta_shape[0], len(dual) * len(basis.A)
            )
            A, B = np.kron(np.eye(len(dual)), basis.A), np.kron(dual, basis.B)
            kept = slice(len(A) if len(C) else 0)
            thetas.append(Matrices(A[kept, kept], B[kept], C[:, kept], np.zeros(own.theta_shape)))
        design = replace(self.base, loops=self.family.loops(thetas))
        if not self.tied:
            return replace(design, costs=self._own_costs(thetas))
        flat = coefficients.ravel()
        added = (flat * (self.curvature(basis) @ flat)).reshape(coefficients.shape).sum(axis=1)
        costs = self.base.costs + np.bincount(cells, added, len(self.base.costs))
        return replace(design, costs=costs + _tied_cost(design) - costs.mean())

    def _own_costs(self, thetas: Sequence[Matrices]) -> Array:
        problem, costs = self.problem, np.zeros(self.problem.space.cells)
        for own, theta, excited in zip(self.family.columns, thetas, self._bases, strict=True):
            A, B, C, _ = own.closed(theta)
            (costs[own.cell],) = output_power(
                A[None], (B @ excited)[None], (C.T @ own.weight @ C)[None], problem.discrete
            )
        return costs


def _tied_cost(design: Localized) -> float:
    problem, ((A, B, C, _), _) = design.problem, design.closed_loops()
    operators = A, B @ problem.B1, C, problem.weight
    if problem.space.invariant:
        return operator_performance(problem.space, *operators, problem.discrete).cost
    return sparse_performance(*operators, problem.discrete, exact=True).cost / problem.space.count


def _around(column: FreeColumn, given: Columns) -> FreeColumn:
    """Take another response to the disturbance, and keep the response to t."""
    A, B, C, D = in_window(column, given)
    free = np.arange(column.system.B.shape[1]) >= column.starts
    wide = np.eye(column.starts, len(free))
    return column._replace(
        system=parallel(
            [Matrices(A, B @ wide, C, D @ wide), column.system._replace(B=column.system.B * free)]
        )
    )
