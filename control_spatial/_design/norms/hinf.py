"""The H-infinity program, as a smooth convex problem for SciPy's L-BFGS-B.

Near the optimum most singular values are active at once. A conic solver must either find their
directions one by one or hold a large matrix inequality for each frequency, and both are slow. Here
each is charged the square of its excess over the level.
"""

import numpy as np
from scipy import optimize

from ..._numerics.sparsity import Sparse
from ..._numerics.stacks import EPS, Array, adjoint
from .expansion import Expansion
from .frequency_grid import GridProgram
from .program import TIE_BREAK, Candidate, solver_failure

# The first price of an excess, the factor by which it rises, and how often.
_FIRST_PRICE, _RISE, _STAGES = 3.0, 4.0, 20
_STEPS = 150


class HinfProgram(GridProgram):
    def __init__(self, expansion: Expansion, scale: float, tolerance: float) -> None:
        super().__init__(expansion, scale, tolerance)
        # The last solution and its price, with and without a bound, start the next order.
        self._last: dict[bool, tuple[Array, float, float]] = {}
        self._watched = np.arange(0, self._grid, 8)

    def solve(self, order: int, bound: float | None) -> Candidate | None:
        basis, values, H = self._basis(order)
        start, level, price = self._last.get(
            bound is None, (np.zeros((len(self.expansion.free), 0)), 0.5, _FIRST_PRICE)
        )
        flat, before = np.pad(start, ((0, 0), (0, order - start.shape[1]))).ravel(), np.inf
        level = level if bound is None else bound / self.scale * (1 - self.tolerance / 4)
        for _ in range(_STAGES):
            flat, level = self._minimize(flat, level, price, values, H, free=bound is None)
            loops = self._loops(flat.reshape(-1, order), values)
            gains = np.sqrt(np.linalg.eigvalsh(adjoint(loops) @ loops)[:, -1])
            excess, watched = gains.max() / level - 1, gains[self._watched].max() / level - 1
            if excess <= self.tolerance / (4 if bound else 2):
                self._last[bound is None] = flat.reshape(-1, order), level, price / _RISE
                return Candidate(
                    basis,
                    flat.reshape(-1, order),
                    float(gains.max()) * self.scale,
                    float(flat @ H @ flat),
                )
            padded = np.pad(gains, 1)
            peaks = (gains >= padded[2:]) & (gains >= padded[:-2]) | (
                np.arange(len(gains)) >= self._grid
            )
            self._watched = np.union1d(self._watched, np.flatnonzero(peaks & (gains > level)))
            if watched > excess / 2:
                # An excess that no price lowers shows that the bound is out of reach.
                if bound and excess > 0.9 * before:
                    return None
                price, before = price * _RISE, excess
        raise solver_failure("L-BFGS-B", f"the gain still exceeded its level by {excess:.1e}")

    def _minimize(
        self, flat: Array, level: float, price: float, values: Array, H: Sparse, free: bool
    ) -> tuple[Array, float]:
        """Minimize the cost, or with a `free` level that level, plus the charges."""
        expansion, chosen, unit = self.expansion, self._watched, np.sqrt(self.base_cost)
        share, (U, S) = (
            TIE_BREAK * self.tolerance if free else 1.0,
            (adjoint(M[chosen]) for M in self._points[2:]),
        )
        # The level acts on every singular value, and a coefficient on few, so it is scaled down.
        step = 1 / len(expansion.family.columns)

        def objective(point: Array) -> tuple[float, Array]:
            c, top = unit * point[:-1], step * point[-1]
            T = self._loops(c.reshape(-1, values.shape[1]), values, chosen)
            squares, V = np.linalg.eigh(adjoint(T) @ T)
            gains = np.sqrt(np.abs(squares))
            excess = np.maximum(gains - top, 0)
            slopes = U @ (
                T @ ((V * (2 * price * excess / np.maximum(gains, EPS))[:, None]) @ adjoint(V) @ S)
            )
            gradient = (
                slopes[:, expansion.free, expansion.direction].T @ values[chosen].conj()
            ).real.ravel()
            total = free * top + share * (c @ H @ c) + price * (excess**2).sum()
            return total, np.append(
                unit * (gradient + 2 * share * (H @ c)),
                free * step * (1 - 2 * price * excess.sum()),
            )

        options = {"maxiter": _STEPS, "maxcor": 30, "ftol": 1e-4 * self.tolerance, "gtol": 0}
        found = optimize.minimize(
            objective,
            np.append(flat / unit, level / step),
            jac=True,
            method="L-BFGS-B",
            options=options,
        )
        return unit * found.x[:-1], float(step * found.x[-1])
