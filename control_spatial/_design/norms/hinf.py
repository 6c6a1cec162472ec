"""The H-infinity program: cones ``|T v| <= gamma``, added where T is largest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np
from scipy import sparse

from ..._numerics.sparsity import Sparse
from ..._numerics.stacks import Array, adjoint, snap
from ..._spaces.fourier import wave_grid
from ..._spaces.operators import block
from ..._systems.model import Model
from ..._systems.norms import peak_gain
from ..localized import Localized
from .expansion import Basis, Expansion
from .program import AIM, Candidate, Program, loop_of, solve_conic, solver_failure

# Points of the grid on which the worst are sought, and cones that join in one round.
_FREQUENCIES, _WAVENUMBERS, _NEW_CONES = 96, 32, 24
_ROUNDS, _CONFIRMATIONS = 150, 12
_MOST_COEFFICIENTS = 4000
# Without a bound, the H2 cost breaks ties with this share of the tolerance.
_TIE_BREAK = 0.1


class HinfProgram(Program):
    name, orders = "H-infinity", (2, 4, 8, 16, 32, 64)

    def __init__(self, expansion: Expansion, scale: float, tolerance: float) -> None:
        super().__init__(expansion, scale, tolerance)
        speeds, space, discrete = (
            expansion.speeds(),
            expansion.problem.space,
            expansion.problem.discrete,
        )
        self._rates = (
            speeds.min() / 2,
            min(2 * speeds.max(), 4 + speeds.min()) if discrete else 16 * speeds.max(),
        )
        frequencies = np.append(
            0.0,
            np.geomspace(
                self._rates[0] / 20,
                40 * max(self._rates[1], discrete),
                _FREQUENCIES // (1 + space.invariant),
            ),
        )
        if space.invariant:
            frequencies = np.append(-frequencies[:0:-1], frequencies)
        self._line, self._points = (
            len(frequencies),
            self._sampled(frequencies, wave_grid(space, _WAVENUMBERS)[0]),
        )
        # Each cone is a point and a direction of the disturbance.
        self._cones: list[tuple[int, Array]] = []
        self._grid = len(self._points[0])

    @staticmethod
    def measure(loop: Model) -> float:
        return peak_gain(loop)[0]

    def fits(self, order: int) -> bool:
        return len(self.expansion.free) * order <= _MOST_COEFFICIENTS

    def solve(self, order: int, bound: float | None) -> Candidate | None:
        expansion = self.expansion
        basis, size = (
            Basis.lags(order, *self._rates, expansion.problem.discrete),
            len(expansion.free) * order,
        )
        values, H = (
            basis.at(expansion.points(self._points[0])),
            expansion.curvature(basis) / self.base_cost,
        )
        limit = None if bound is None else bound / self.scale
        # A bound is met with room to spare, since the cones only approach it from outside.
        level = 0.0 if limit is None else limit * min(AIM, 1 - self.tolerance / 10)
        flat, rows = np.zeros(size), [self._rows(*cone, values) for cone in self._cones]
        for _ in range(_ROUNDS):
            if rows:
                if (found := self._minimize(H, rows, None if limit is None else level)) is None:
                    return None
                flat, level = found[:-1], found[-1] if limit is None else level
            gains, directions = self._gains(flat.reshape(-1, order), values)
            if rows and gains.max() <= (limit or level * (1 + self.tolerance / 4)):
                return Candidate(
                    basis,
                    flat.reshape(-1, order),
                    float(gains.max()) * self.scale,
                    float(flat @ H @ flat),
                )
            if len(rows) > 3 * _NEW_CONES:
                tight = [
                    np.linalg.norm(offset + table @ flat) > level * 0.98 for offset, table in rows
                ]
                self._cones, rows = list(compress(self._cones, tight)), list(compress(rows, tight))
            for point, rank in self._worst(gains, level):
                self._cones.append((point, directions(point)[:, -1 - rank]))
                rows.append(self._rows(*self._cones[-1], values))
        raise solver_failure("Clarabel", f"its cones did not close in within {_ROUNDS} rounds")

    def finish(self, candidate: Candidate, bound: float | None) -> Localized:
        """Add the finished loop's own peak to the grid, until it is no surprise."""
        for _ in range(_CONFIRMATIONS):
            design = self.expansion.design(candidate.basis, candidate.coefficients)
            norm, wave, frequency = peak_gain(loop_of(design))
            if norm <= (bound or candidate.norm * (1 + self.tolerance / 2)):
                break
            around = frequency * np.array([-1.02, -1, -0.98, 0.98, 1, 1.02])
            more = self._sampled(around, wave[None])
            self._points = [np.concatenate(pair) for pair in zip(self._points, more, strict=True)]
            if (better := self.solve(len(candidate.basis.A), bound)) is None:
                break
            candidate = better
        return replace(design, norm=(self.name, norm))

    def _sampled(self, frequencies: Array, waves: Array) -> list[Array]:
        """Return each point's frequency, response to w and to t, and excitation."""
        stacks = (M.swapaxes(0, 1) for M in self.expansion.sample(self.view, frequencies, waves))
        return [
            np.tile(frequencies, len(waves)),
            *(M.reshape(len(waves) * len(frequencies), *M.shape[2:]) for M in stacks),
        ]

    def _gains(self, coefficients: Array, values: Array) -> tuple[Array, Callable[[int], Array]]:
        """Return the singular values at each point, largest first, and a way to directions."""
        _, T, U, S = self._points
        theta = np.zeros((len(T), U.shape[2], S.shape[1]), dtype=complex)
        theta[:, self.expansion.free, self.expansion.direction] = values @ coefficients.T
        T = T + U @ theta @ S
        grams = adjoint(T) @ T
        return np.sqrt(np.abs(np.linalg.eigvalsh(grams)))[:, ::-1], cache(
            lambda point: np.linalg.eigh(grams[point])[1]
        )

    def _worst(self, gains: Array, level: float) -> Iterator[tuple[int, int]]:
        """Yield points and ranks of singular values above `level`, peaks over frequency first."""
        lines = gains[: self._grid].reshape(-1, self._line, gains.shape[1])
        padded = np.pad(lines, ((0, 0), (1, 1), (0, 0)))
        peaks = ((lines >= padded[:, 2:]) & (lines >= padded[:, :-2])).reshape(self._grid, -1)
        peaks = np.vstack([peaks, np.ones_like(gains[self._grid :], dtype=bool)])
        points, ranks = np.nonzero(peaks & (gains > level))
        chosen = np.argsort(-gains[points, ranks])[:_NEW_CONES]
        yield from zip(points[chosen].tolist(), ranks[chosen].tolist(), strict=True)

    def _rows(self, point: int, v: Array, values: Array) -> tuple[Array, Sparse]:
        """Return ``T v`` as a real affine function of the coefficients."""
        T, U, S = (stack[point] for stack in self._points[1:])
        effects = U[:, self.expansion.free] * (S @ v)[self.expansion.direction]
        table = (
            snap(effects, 1e-9 * np.abs(effects).max(initial=0.0))[..., None] * values[point]
        ).reshape(len(T), -1)
        return np.append((T @ v).real, (T @ v).imag), sparse.csr_array(
            np.vstack([table.real, table.imag])
        )

    def _minimize(
        self, H: Sparse, rows: list[tuple[Array, Sparse]], level: float | None
    ) -> Array | None:
        """Return the coefficients, followed by the level."""
        size, unit = H.shape[0], np.sqrt(self.base_cost)
        blank, height = sparse.csr_array((1, size)), 1 + len(rows[0][0])
        tables = block([[piece] for _, table in rows for piece in (blank, -unit * table)])
        tops = sparse.csr_array(-np.tile(np.eye(height, 1), (len(rows), 1)))
        A = block([[blank, sparse.csr_array([[1.0]])], [tables, tops]])
        b = np.concatenate(
            [[1e3 if level is None else level], *(np.append(0.0, offset) for offset, _ in rows)]
        )
        share = _TIE_BREAK * self.tolerance if level is None else 1.0
        P = sparse.block_diag([2 * share * unit**2 * H, [[0.0]]])
        found = solve_conic(
            P, np.eye(1, size + 1, size)[0] * (level is None), A, b, 1, [height] * len(rows)
        )
        return None if found is None else np.append(unit * found[:-1], found[-1])
