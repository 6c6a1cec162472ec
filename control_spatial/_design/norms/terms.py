"""A tie's impulse response as affine terms: its first steps, and each mode's state after them."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._numerics.arrays.sparsity import Sparse, scatter
from ..._numerics.arrays.stacks import Array, Matrices, transpose
from ..._spaces.space import Space
from .patches import Fan, Patch, Places

# Eigenvectors that are worse conditioned than this give a worse bound than the states do.
_MODAL_CONDITION = 1e4
# Steps that are written out after theta's last tap, before the bound takes over.
_EXTRA_STEPS = 2
# Steps of a response that are computed at once.
_RUN = 64

_Blocks: TypeAlias = list[tuple[Array, Array, Array]]

# A motion from a start of unit size adds nothing to a sum once it is this small.
_DIED_OUT = 1e-12


class Impulses(NamedTuple):
    """A patch in units where its states are of one size. `tail_bounds` bounds each mode's tail."""

    sources: Places
    outputs: Places
    system: Matrices
    excitation: Array
    to_modes: Array
    tail_bounds: Array
    # The steps in which its slowest mode decays.
    memory: float

    @classmethod
    def of(cls, patch: Patch, view: Fan, unit: float) -> "Impulses":
        """Measure t in multiples of `unit`."""
        outputs, (A, B, C, D) = patch.seen(view)
        units = np.where(np.arange(B.shape[1]) < len(patch.sources.rows), 1, unit)
        sizes = np.abs(_motion(A, B * units, _RUN)).max(axis=(0, 2))
        sizes = np.where(sizes > 0, sizes, 1.0)
        A = A * sizes / sizes[:, None]
        B = B * units / sizes[:, None]
        C = C * sizes
        poles, vectors = np.linalg.eig(A)
        modes = np.where(poles.imag < 0, vectors.imag, vectors.real)
        modes = modes if np.linalg.cond(modes) < _MODAL_CONDITION else np.eye(len(A))
        return cls(
            patch.sources,
            outputs,
            Matrices(A, B, C, D * units),
            patch.excitation,
            np.linalg.inv(modes),
            _absolute_sum(A, modes, C),
            1 / (1 - float(np.abs(poles).max())),
        )

    @property
    def entries(self) -> int:
        """The most entries that one step adds to the program."""
        outputs, inputs = self.system.D.shape
        states = len(self.system.A)
        return self.excitation.size * (outputs + states) * (states + inputs)


class Terms(NamedTuple):
    """The terms are ``offset + table @ y``, and ``totals @ |terms|`` bounds each row's sum.

    The unknowns y are the coefficients, at `taps`, and the states that they cause, which obey
    ``motion @ y = 0``. Written so, a program grows with the order and not with its square.
    """

    offset: Array
    table: Sparse
    motion: Sparse
    totals: Sparse
    taps: Array

    @classmethod
    def of(
        cls, space: Space, ties: Sequence[tuple[Sequence[Impulses], int]], height: int
    ) -> "Terms":
        """Write out some ties, each to its own order, for a z with `height` rows."""
        writer = _Writer()
        for patches, order in ties:
            steps = order + _EXTRA_STEPS
            # Patches that lead from one source to one output add up before the size is taken.
            pairs = [_pairs(patch, height) for patch in patches]
            entries, at = Places.distinct(space, *map(np.concatenate, zip(*pairs, strict=True)))
            terms = writer.new_terms(steps, len(entries.rows))
            ones = np.ones((*terms.shape, 1, 1))
            rows = np.broadcast_to(entries.rows % height, terms.shape)
            writer.totals.append((ones, rows[..., None], terms[..., None]))
            ends = np.cumsum([len(rows) for rows, _ in pairs])[:-1]
            for patch, own in zip(patches, np.split(at, ends), strict=True):
                shape = steps, len(patch.sources.rows), len(patch.outputs.rows)
                writer.write(patch, terms[:, own].reshape(shape), order)
        return writer.terms(height)


class _Writer:
    """Collects dense blocks, each with the numbers of its rows and columns."""

    def __init__(self) -> None:
        self.count = self.size = 0
        self.offset: _Blocks = []
        self.table: _Blocks = []
        self.motion: _Blocks = []
        self.totals: _Blocks = []
        self.taps = [np.zeros(0, dtype=int)]

    def new_terms(self, *shape: int) -> Array:
        first = self.count
        self.count = self.count + prod(shape)
        return np.arange(first, self.count).reshape(shape)

    def new_unknowns(self, *shape: int) -> Array:
        first = self.size
        self.size = self.size + prod(shape)
        return np.arange(first, self.size).reshape(shape)

    def write(self, patch: Impulses, terms: Array, order: int) -> None:
        """Add a patch, whose `terms` run over steps, sources and outputs."""
        A, B, C, D = patch.system
        directions, sources = patch.excitation.shape
        steps = len(terms)
        taps = self.new_unknowns(B.shape[1] - sources, directions, order)
        self.taps.append(taps.ravel())
        taps = taps.T
        states = self.new_unknowns(steps, directions, len(A))
        tail = self.new_terms(sources, len(A))
        alone = _motion(A, B[:, :sources], steps + 1)
        self.totals.append(_stacked(patch.tail_bounds, patch.outputs.rows, tail))
        self.motion += [
            _stacked(-np.eye(len(A)), states, states),
            _stacked(A, states[1:], states[:-1]),
            _stacked(B[:, sources:], states[:order], taps),
        ]
        for M, rows, columns in (
            (C, terms[1:], states[:-1]),
            (D[:, sources:], terms[:order], taps),
            (patch.to_modes, tail[None], states[-1:]),
        ):
            blocks = patch.excitation.T[..., None, None] * M
            self.table.append(_stacked(blocks, rows[:, :, None], columns[:, None]))
        for values, rows in ((C @ alone[:-1], terms), (patch.to_modes @ alone[-1], tail)):
            self.offset.append(_stacked(transpose(values)[..., None], rows, np.zeros(1, dtype=int)))

    def terms(self, height: int) -> Terms:
        offset = scatter(self.offset, (self.count, 1)).toarray()[:, 0]
        table = scatter(self.table, (self.count, self.size))
        motion = scatter(self.motion, (self.size, self.size))
        kept = (offset != 0) | (np.diff(table.indptr) > 0)
        return Terms(
            offset[kept],
            table[kept],
            motion[np.diff(motion.indptr) > 0],
            scatter(self.totals, (height, self.count))[:, kept],
            np.concatenate(self.taps),
        )


def _stacked(block: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Repeat a block and its row and column numbers over the axes that any of them has."""
    stack = np.broadcast_shapes(block.shape[:-2], rows.shape[:-1], columns.shape[:-1])
    return (
        np.broadcast_to(block, (*stack, *block.shape[-2:])),
        np.broadcast_to(rows, (*stack, rows.shape[-1])),
        np.broadcast_to(columns, (*stack, columns.shape[-1])),
    )


def _pairs(patch: Impulses, height: int) -> Places:
    """Return an entry of the closed loop for each source and each output."""
    sources = patch.sources
    outputs = patch.outputs
    rows = (sources.rows[:, None].astype(int) * height + outputs.rows).ravel()
    offsets = sources.offsets[:, None] + outputs.offsets
    return Places(rows, offsets.reshape(len(rows), offsets.shape[-1]))


def _motion(A: Array, B: Array, steps: int) -> Array:
    """Return ``A^t B`` for the first steps."""
    states = B[None]
    while len(states) < steps:
        states = np.concatenate([states, A @ states])
        A = A @ A
    return states[:steps]


def _absolute_sum(A: Array, B: Array, C: Array) -> Array:
    states = _motion(A, B, _RUN)
    leap = np.linalg.matrix_power(A, _RUN)
    total = np.zeros((len(C), B.shape[1]))
    while np.abs(states).max() > _DIED_OUT:
        total = total + np.abs(C @ states).sum(axis=0)
        states = leap @ states
    return total
