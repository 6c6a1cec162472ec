"""A grid of frequencies and wavenumbers, which the finished loop's own peak corrects."""

from dataclasses import replace

import numpy as np

from ..._numerics.sparsity import Sparse
from ..._numerics.stacks import Array
from ..._spaces.fourier import wave_grid
from ..._systems.model import Model
from ..._systems.norms import peak_gain
from ..localized import Localized
from .expansion import Basis, Expansion
from .program import Candidate, Program, loop_of

# Points of the grid along each of its axes.
_FREQUENCIES, _WAVENUMBERS = 96, 32
# How often the finished loop's own peak may join the grid.
_CONFIRMATIONS = 12
_MOST_COEFFICIENTS = 4000


class GridProgram(Program):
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
            min(2 * speeds.max(), 4 + speeds.min()) if discrete else 256 * speeds.max(),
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
        self._points = self._sampled(frequencies, wave_grid(space, _WAVENUMBERS)[0])
        self._grid = len(self._points[0])

    @staticmethod
    def measure(loop: Model) -> float:
        return peak_gain(loop)[0]

    def fits(self, order: int) -> bool:
        return len(self.expansion.free) * order <= _MOST_COEFFICIENTS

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

    def _basis(self, order: int) -> tuple[Basis, Array, Sparse]:
        """Return the basis, its values at the points, and the curvature of the relative cost."""
        basis = Basis.lags(order, *self._rates, self.expansion.problem.discrete)
        return (
            basis,
            basis.at(self.expansion.points(self._points[0])),
            self.expansion.curvature(basis) / self.base_cost,
        )

    def _loops(
        self, coefficients: Array, values: Array, chosen: Array | slice = slice(None)
    ) -> Array:
        """Return the closed loop at some of the points."""
        T, U, S = (stack[chosen] for stack in self._points[1:])
        theta = np.zeros((len(T), U.shape[2], S.shape[1]), dtype=complex)
        theta[:, self.expansion.free, self.expansion.direction] = values[chosen] @ coefficients.T
        return T + U @ (theta @ S)
