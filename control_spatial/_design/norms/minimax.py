"""Two ways to bound the largest singular value at some points of a grid.

With few disturbances for each point, Clarabel holds one cone for each. With many, those cones are
large and slow, and most singular values are at the level at once. Then each is charged the square
of its excess, which is smooth and convex, and SciPy's L-BFGS-B minimizes the sum.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import optimize

from ..._numerics.sparsity import Sparse
from ..._numerics.stacks import EPS, Array, adjoint, realify
from .frequency_grid import Grid
from .solvers import SolverFailure, solve_conic

# The first price of an excess, the factor by which it rises, and how often.
_FIRST_PRICE, _RISE, _STAGES = 3.0, 4.0, 20
_STEPS = 150


class Task(NamedTuple):
    """Minimize ``c' curvature c`` below a `level`, or that plus the level if it is None."""

    grid: Grid
    curvature: Sparse
    level: float | None


class Reached(NamedTuple):
    coefficients: Array
    level: float


class Cones:
    name = "Clarabel"

    def solve(self, task: Task, start: Reached) -> Reached | None:
        """Return None if the level is out of reach."""
        T, U, S, values, free, direction = task.grid
        slopes = np.einsum("kic,kcj,kl->kclij", U[..., free], S[:, direction], values)
        # The last axes hold each point's loop. The one before them runs over 1, c and the level.
        affine = np.concatenate(
            [T[:, None], slopes.reshape(len(T), -1, *T.shape[1:]), 0 * T[:, None]], axis=1
        )
        rows, level, cone = (_vector_cone if 1 in T.shape[1:] else _matrix_cone)(affine)
        rows[:, -1] = level
        table = rows.swapaxes(1, 2).reshape(-1, rows.shape[1])
        if task.level is None:
            A, b, slope = -table[:, 1:], table[:, 0], np.eye(table.shape[1] - 1)[-1]
        else:
            A, b = -table[:, 1:-1], table[:, 0] + task.level * table[:, -1]
            slope = np.zeros(A.shape[1])
        point, _ = solve_conic(task.curvature, slope, A, b, [cone] * len(T))
        if point is None:
            return None
        return Reached(point[:-1], point[-1]) if task.level is None else Reached(point, task.level)


def _vector_cone(loops: Array) -> tuple[Array, Array, object]:
    """Return the entries of each cone, how the level enters them, and the cone."""
    flat = loops.reshape(*loops.shape[:2], -1)
    rows = np.concatenate([0 * flat.real[..., :1], flat.real, flat.imag], axis=-1)
    return rows, np.eye(rows.shape[-1])[0], clarabel.SecondOrderConeT(rows.shape[-1])


def _matrix_cone(loops: Array) -> tuple[Array, Array, object]:
    """The level bounds M where ``[[level, M], [M', level]]`` is positive semidefinite."""
    real = realify(loops)
    height, size = real.shape[-2], sum(real.shape[-2:])
    column, row = np.tril_indices(size)
    inside = (row < height) & (column >= height)
    rows = np.zeros((*loops.shape[:2], len(row)))
    rows[..., inside] = np.sqrt(2) * real[..., row[inside], column[inside] - height]
    return rows, 1.0 * (row == column), clarabel.PSDTriangleConeT(size)


class Charges:
    """The price of an excess rises until it is below the `slack`, and stays for the next task."""

    name = "L-BFGS-B"

    def __init__(self, slack: float, cells: int) -> None:
        self._slack, self._prices = slack, dict[bool, float]()
        # The level acts on every singular value, and a coefficient on few, so it is scaled down.
        self._step = 1 / cells

    def solve(self, task: Task, start: Reached) -> Reached | None:
        """Return None if the level is out of reach."""
        free, before = task.level is None, np.inf
        price, found = self._prices.get(free, _FIRST_PRICE), start
        for _ in range(_STAGES):
            found = self._minimize(task, found, price)
            excess = task.grid.gains(found.coefficients).max() / found.level - 1
            if excess <= self._slack:
                self._prices[free] = price / _RISE
                return found
            # An excess that no price lowers shows that the bound is out of reach.
            if not free and excess > 0.9 * before:
                return None
            price, before = price * _RISE, excess
        raise SolverFailure.of(self.name, f"the gain still exceeded its level by {excess:.1e}")

    def _minimize(self, task: Task, start: Reached, price: float) -> Reached:
        grid, free, step = task.grid, task.level is None, self._step
        U, S = adjoint(grid.U), adjoint(grid.S)

        def objective(point: Array) -> tuple[float, Array]:
            c, top = point[:-1], step * point[-1]
            T, pull = grid.loops(c), task.curvature @ c
            squares, V = np.linalg.eigh(adjoint(T) @ T)
            gains = np.sqrt(np.abs(squares))
            excess = np.maximum(gains - top, 0)
            rates = 2 * price * excess / np.maximum(gains, EPS)
            slopes = U @ (T @ ((V * rates[:, None]) @ adjoint(V) @ S))
            gradient = (slopes[:, grid.free, grid.direction].T @ grid.values.conj()).real.ravel()
            total = free * top + c @ pull + price * (excess**2).sum()
            return total, np.append(
                gradient + 2 * pull, free * step * (1 - 2 * price * excess.sum())
            )

        options = {"maxiter": _STEPS, "maxcor": 30, "ftol": 4e-4 * self._slack, "gtol": 0}
        first = np.append(start.coefficients, (task.level or start.level) / step)
        found = optimize.minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
        return Reached(found.x[:-1], float(step * found.x[-1]))
