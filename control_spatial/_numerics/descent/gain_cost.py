"""The quadratic cost of a static gain that has a given pattern, and its gradient.

A problem is a stack of *modes*: one for a network, and one for each wavenumber of a lattice.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..arrays.factors import diagonal_scale
from ..arrays.stacks import (
    Array,
    add_diagonal,
    adjoint,
    complexify,
    diagonal,
    groups,
    inverse,
    realify,
)
from ..equations.lyapunov import SchurLyapunov

# Lyapunov equations of smaller modes are solved all at once, as linear systems.
_KRONECKER_ORDER = 8


class Point(NamedTuple):
    """A stabilizing gain's entries, with the gradient of its cost and its slowest `decay`."""

    entries: Array
    cost: float
    gradient: Array
    decay: float
    # Divides a gradient by the curvature that each row of the gain has on its own, plus a ridge.
    precondition: Callable[[Array, float], Array]


@dataclass(frozen=True)
class GainProblem:
    """Minimize the mean cost of ``u = K x`` for the stacks `plant`, `weight` and `noise`.

    Entry p of the gain lies at ``rows[p], columns[p]``, times ``phases[k, p]`` in mode k.
    """

    plant: Array
    weight: Array
    noise: Array
    shares: Array
    rows: Array
    columns: Array
    phases: Array
    discrete: bool

    def gains(self, entries: Array) -> Array:
        count, n, width = self.plant.shape
        K = np.zeros((count, width - n, n), dtype=self.phases.dtype)
        np.add.at(K, (np.arange(count)[:, None], self.rows, self.columns), self.phases * entries)
        return K

    def project(self, K: Array) -> Array:
        """Return the entries, within the pattern, of a gain for each mode."""
        return self.shares @ (K[:, self.rows, self.columns] * self.phases.conj()).real

    def closed(self, entries: Array) -> Array:
        n = self.plant.shape[1]
        return self.plant[..., :n] + self.plant[..., n:] @ self.gains(entries)

    def rates(self, poles: Array) -> Array:
        """Return how fast each pole decays."""
        return -np.log(np.abs(poles) + 1e-300) if self.discrete else -poles.real

    def damped(self, rate: float) -> "GainProblem":
        """Return the problem whose poles all decay faster by `rate`."""
        shift = rate * np.eye(*self.plant.shape[1:])
        return replace(
            self, plant=self.plant * np.exp(-rate) if self.discrete else self.plant - shift
        )

    def regularized(self, share: float) -> "GainProblem":
        """Weight and excite every state a little, so that no pole can hide from the cost."""

        def widened(stack: Array) -> Array:
            main = self.shares @ diagonal(stack).real
            typical = np.exp(np.log(main[main > 0]).mean()) if (main > 0).any() else 1.0
            return add_diagonal(stack, share * np.where(main > 0, main, typical))

        return replace(self, weight=widened(self.weight), noise=widened(self.noise))

    def evaluate(self, entries: Array) -> Point | None:
        """Return None unless the gain stabilizes."""
        n = self.plant.shape[1]
        K = self.gains(entries)
        B = self.plant[..., n:]
        F = self.closed(entries)
        priced = self.weight[..., :n] + self.weight[..., n:] @ K
        with np.errstate(all="ignore"):
            solved = (
                self._lyapunov(F, priced[:, :n] + adjoint(K) @ priced[:, n:])
                if np.isfinite(F).all()
                else None
            )
            if solved is None:
                return None
            P, X, decay = solved
            cost = float(self.shares @ (P * self.noise.conj()).sum(axis=(1, 2)).real)
            pulled = adjoint(B) @ P
            gradient = 2 * self.project(
                (priced[:, n:] + (pulled @ F if self.discrete else pulled)) @ X
            )
        if not (cost >= 0 and np.isfinite(gradient).all()):
            return None
        curvature = diagonal(self.weight[:, n:, n:] + self.discrete * pulled @ B).real
        return Point(entries, cost, gradient, decay, self._preconditioner(curvature, X))

    def _lyapunov(self, F: Array, Q: Array) -> tuple[Array, Array, float] | None:
        """Return the cost matrices, the covariances and the slowest decay, if F is stable."""
        count, n, _ = F.shape
        if n <= _KRONECKER_ORDER:
            decay = float(self.rates(np.linalg.eigvals(F)).min())
            one = np.eye(n)
            if not decay > 0:
                return None
            change = F - self.discrete * one
            pairs = [
                (change, one),
                (one, change.conj()),
                *[(change, change.conj())] * self.discrete,
            ]
            operator = sum(np.einsum("...ik,...jl->...ijkl", *pair) for pair in pairs)
            inverses = -inverse(np.reshape(operator, (count, n * n, n * n)))
            P, X = (
                M @ side.reshape(count, -1, 1)
                for M, side in ((adjoint(inverses), Q), (inverses, self.noise))
            )
            return P.reshape(F.shape), X.reshape(F.shape), decay
        real = realify if np.iscomplexobj(F) else np.asarray
        try:
            solvers = [SchurLyapunov(real(M), self.discrete) for M in F]
        except np.linalg.LinAlgError:
            return None
        if not all(solver.stable for solver in solvers):
            return None
        P = np.array([solver.solve(real(M)) for solver, M in zip(solvers, Q, strict=True)])
        X = np.array(
            [solver.solve_dual(real(M)) for solver, M in zip(solvers, self.noise, strict=True)]
        )
        if np.iscomplexobj(F):
            P = complexify(P)
            X = complexify(X)
        return P, X, min(float(self.rates(solver.poles).min()) for solver in solvers)

    @cached_property
    def _row_groups(self) -> list[Array]:
        """The entries of each row, stacked for rows that have equally many."""
        rows = list(groups(self.rows))
        return [
            np.array([rows[k] for k in same])
            for same in groups(np.array([len(row) for row in rows]))
        ]

    def _preconditioner(self, curvature: Array, X: Array) -> Callable[[Array, float], Array]:
        @cache
        def inverses(ridge: float) -> list[Array]:
            found = []
            for own in self._row_groups:
                columns = self.columns[own]
                phases = self.phases[:, own]
                blocks = (
                    X[:, columns[:, :, None], columns[:, None]]
                    * phases[..., None]
                    * phases[:, :, None].conj()
                )
                blocks = 2 * np.einsum(
                    "k,kr,krij->rij", self.shares, curvature[:, self.rows[own[:, 0]]], blocks.real
                )
                scale = diagonal_scale(diagonal(blocks))
                scale = scale[..., None] * scale[:, None]
                found.append(np.nan_to_num(inverse(add_diagonal(blocks / scale, ridge))) / scale)
            return found

        def precondition(gradient: Array, ridge: float) -> Array:
            step = np.empty_like(gradient)
            for own, matrices in zip(self._row_groups, inverses(ridge), strict=True):
                step[own] = (matrices @ gradient[own][..., None])[..., 0]
            return step

        return precondition
