"""Stability and cost of a large sparse loop, by the alternating direction implicit iteration.

A shift p multiplies the part of a vector along a pole s by ``(s - p) / (s + conj p)``,
which is at least one in size unless s is stable. So if Gaussian vectors shrink to nothing, the loop
is stable but for a negligible chance. What the steps remove sums to the Gramian. Discrete time is
the pencil ``(F - I, F + I)``. pyMOR's ``solve_lyap_lrcf`` documents the same iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from ..arrays.sparse_lu import sparse_lu
from ..arrays.sparsity import Sparse
from ..arrays.stacks import Array

# Gaussian vectors, and how far they must shrink. An unstable pole hides from all of them with a
# chance below ``(_SHRUNK * sqrt(n)) ** _WITNESSES``, which is 1e-24 for a million states.
_WITNESSES, _SHRUNK = 4, 1e-9
_FACTORIZATIONS = 600
# Shifts taken from one set of Ritz values, and the blocks of the basis that gives them.
_SHIFTS, _MEMORY, _BASIS_ENTRIES = 4, 8, 500_000
# A pole this near to the boundary, relative to the fastest, lies on it up to round-off.
_BOUNDARY = 1e-13


class Undecided(ValueError):
    """The iteration neither converged nor found an unstable pole."""


class Pole(NamedTuple):
    """An eigenvalue of F, with ``F right = value right`` and ``left @ F = value left``."""

    value: complex
    left: Array
    right: Array


def iterate(
    F: Sparse, discrete: bool, starts: Array, energy: Callable[[Array], Array], tolerance: float
) -> Array | Pole:
    """Return the total `energy` of the motions from `starts`, or an unstable pole.

    `energy` maps complex states, one column for each start, to real quadratic forms of them. The
    starts are followed until they have shrunk by `tolerance`.
    """
    n = F.shape[0]
    unit = _balancing(F - discrete * sparse.eye_array(F.shape[0]))
    A = sparse.csc_array(sparse.diags_array(1 / unit) @ F @ sparse.diags_array(unit))
    one = sparse.eye_array(n, format="csc")
    pencil = _Pencil(A - one, A + one) if discrete else _Pencil(A, one)
    witnesses = np.random.default_rng(0).standard_normal((n, _WITNESSES))
    r = np.hstack([witnesses, starts / unit[:, None]])
    goals = np.linalg.norm(r, axis=0) * np.append(
        [_SHRUNK] * _WITNESSES, [tolerance] * starts.shape[1]
    )
    total = 0 * energy(starts)
    basis = [witnesses]
    before = np.inf
    shifts = [complex(-np.sqrt(pencil.fastest * pencil.slowest))]
    spent = 0
    with np.errstate(all="ignore"):
        while spent < _FACTORIZATIONS and np.isfinite(r).all():
            for shift in shifts:
                r, removed = pencil.step(shift, r)
                basis += [removed[0][:, :2].real, removed[0][:, :2].imag][: len(removed)]
                if r.shape[1] > _WITNESSES:
                    total += (1 + discrete) * sum(
                        energy(unit[:, None] * v[:, _WITNESSES:]) for v in removed
                    )
                sizes = np.linalg.norm(r, axis=0)
                done = sizes <= goals[: len(sizes)]
                if done.all():
                    return total
                r = r[:, :_WITNESSES] if done[_WITNESSES:].all() else r
            if not np.isfinite(sizes).all():
                break
            # A slow run has many lightly damped poles, and a longer memory locates them better.
            basis = basis[-min(_MEMORY + spent, max(_MEMORY, min(100, _BASIS_ENTRIES // n))) :]
            values, weights = pencil.ritz(basis, r[:, :2])
            suspects = np.flatnonzero(
                (values.real > -10 * _BOUNDARY * pencil.fastest) & (weights > 0.01 * weights.max())
            )
            spent += len(shifts)
            if len(suspects) and sizes[0] > before / 2:
                spent += 3
                if pole := pencil.unstable_pole(
                    values[suspects[weights[suspects].argmax()]], r[:, 0]
                ):
                    value = (1 + pole.value) / (1 - pole.value) if discrete else pole.value
                    return Pole(value, pole.left / unit, pole.right * unit)
            shifts = _choose(values, weights, 10 * _BOUNDARY * pencil.fastest, _SHIFTS + spent // 8)
            before = sizes[0]
    raise Undecided(
        f"the stability of a loop with {n:,} states could not be decided, as the sparse test "
        "neither converged nor found an unstable pole; it may be very lightly damped or amplify "
        "a disturbance enormously, so check a smaller part of the network"
    )


class _Pencil:
    def __init__(self, A: Sparse, E: Sparse) -> None:
        self.A = A
        self.E = E
        rates = (abs(A) @ np.ones(A.shape[0])) / np.maximum(abs(E) @ np.ones(A.shape[0]), 1.0)
        self.fastest = float(rates.max()) or 1.0
        self.slowest = max(float(rates.min()), 1e-6 * self.fastest)

    def factor(self, point: complex) -> SuperLU:
        """Factor ``A - point E``, stepping aside if that is exactly singular."""
        matrix = sparse.csc_array(self.A - (point if point.imag else point.real) * self.E)
        try:
            return sparse_lu(matrix)
        except RuntimeError:
            return self.factor(point + 1e-9 * abs(point) + _BOUNDARY * self.fastest)

    def step(self, shift: complex, r: Array) -> tuple[Array, list[Array]]:
        """Apply a shift, and its conjugate too, with one factorization. Return what is removed."""
        size = -2 * shift.real
        v = self.factor(-shift.conjugate()).solve(r + 0j if shift.imag else r)
        removed = [v, v.conj() + size / shift.imag * v.imag] if shift.imag else [v]
        return r + size * (self.E @ sum(part.real for part in removed)), [
            np.sqrt(size) * part for part in removed
        ]

    def ritz(self, blocks: list[Array], r: Array) -> tuple[Array, Array]:
        """Return the Ritz values on the span of the blocks, and how much of r each carries."""
        vectors = np.hstack([r, *blocks])
        basis = scipy.linalg.orth(vectors / (np.linalg.norm(vectors, axis=0) + 1e-300), 1e-10)
        values, right = scipy.linalg.eig(basis.T @ (self.A @ basis), basis.T @ (self.E @ basis))
        weights = np.linalg.norm(np.linalg.lstsq(right, basis.T @ r + 0j, rcond=1e-8)[0], axis=1)
        kept = np.isfinite(values) & (values.imag >= 0)
        return (values[kept], weights[kept]) if kept.any() else (-np.ones(1, complex), np.ones(1))

    def unstable_pole(self, guess: complex, start: Array) -> Pole | None:
        """Refine a guess by two-sided Rayleigh iteration. Accept it if its error cannot save it."""
        value = complex(guess)
        left = start + 0j
        right = start + 0j
        for _ in range(6):
            factors = self.factor(complex(value.real, value.imag or 1e-300))
            for _ in range(3):
                right = factors.solve(self.E @ right)
                left = factors.solve(self.E.T @ left, "T")
                right = right / np.linalg.norm(right)
                left = left / np.linalg.norm(left)
            moved = self.A @ right
            weighted = self.E @ right
            edge = _BOUNDARY * self.fastest
            value = complex(weighted.conj() @ moved / (weighted.conj() @ weighted))
            # In a cluster the error cannot be bounded, but round-off alone makes this a pole.
            if value.real >= -edge and np.linalg.norm(moved - value * weighted) <= edge:
                return Pole(value, left, right)
            overlap = left @ (self.E @ right)
            value = complex(left @ (self.A @ right) / overlap)
            error = np.linalg.norm(self.A @ right - value * (self.E @ right)) / abs(overlap)
            if not np.isfinite(error) or value.real < -100 * error - edge:
                return None
            if value.real > 100 * error:
                return Pole(value, left, right)
        return None


def _choose(values: Array, weights: Array, least: float, count: int) -> list[complex]:
    """Take as shifts, one by one, the mirrored Ritz values that the others leave most of."""
    poles = -np.maximum(np.abs(values.real), least) + 1j * values.imag * (
        values.imag > 0.05 * np.abs(values.real)
    )
    shifts = list[complex]()
    left = weights.copy()
    while len(shifts) < count and left.max() > 0.03 * weights.max():
        shifts.append(p := complex(poles[left.argmax()]))
        for shift in {p, p.conjugate()}:
            left *= np.abs((poles - shift) / (poles + shift.conjugate()))
    return shifts or [complex(poles[0])]


def _balancing(F: Sparse) -> Array:
    """Return units, as powers of two, in which each state's row and column are about equal."""
    sizes = sparse.csr_array(abs(F - sparse.diags_array(F.diagonal())))
    unit = np.ones(F.shape[0])
    own = np.abs(F.diagonal()) + 1e-300
    for _ in range(30):
        unit *= ((sizes @ unit / unit + own) / (unit * (sizes.T @ (1 / unit)) + own)).clip(
            1e-8, 1e8
        ) ** 0.25
    return np.exp2(np.round(np.log2(unit)))
