"""Dense pieces of the closed loop: what one window takes from w, and what it gives to z."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.arrays.sparsity import neighbours, selection
from ..._numerics.arrays.stacks import Array, Matrices
from ..._numerics.transfer.frequencies import points_at
from ..._spaces.space import Operator, Space
from ..._windows.family import FreeColumn
from ..._windows.optima.ties import Directions


class Places(NamedTuple):
    """Entries of a signal. On a lattice each lies at an offset."""

    rows: Array
    offsets: Array

    @classmethod
    def distinct(cls, space: Space, rows: Array, offsets: Array) -> tuple["Places", Array]:
        """Also return where among the distinct places each given one is."""
        offsets = space.wrap(offsets)
        keys = np.vstack([rows, offsets.T - offsets.min(initial=0)])
        flat = np.ravel_multi_index(tuple(keys), keys.max(axis=1, initial=0) + 1)
        _, first, at = np.unique(flat, return_index=True, return_inverse=True)
        return cls(rows[first], offsets[first]), at

    def phases(self, rows: Array, waves: Array) -> Array:
        """Return for each wavenumber the matrix that adds these places up into `rows`."""
        return (rows[:, None] == self.rows) * np.exp(-1j * waves @ self.offsets.T)[:, None]


class Fan:
    """An operator, read by columns."""

    def __init__(self, space: Space, operator: Operator) -> None:
        self._space = space
        self._entries = space.entries(operator)
        self._by_column = selection(self._entries.columns, operator.shape[1]).T.tocsr()

    def of(self, columns: Places) -> tuple[Places, Array]:
        """Return the places that some columns reach, and the dense matrix that leads there."""
        found = self._entries.where(neighbours(self._by_column, columns.rows))
        owners = np.repeat(
            np.arange(len(columns.rows)), np.diff(self._by_column.indptr)[columns.rows]
        )
        reached, at = Places.distinct(
            self._space, found.rows, found.offsets + columns.offsets[owners]
        )
        matrix = np.zeros((len(reached.rows), len(columns.rows)))
        np.add.at(matrix, (at, owners), found.values)
        return reached, matrix


class Patch(NamedTuple):
    """One cell's window, with the disturbances that hit it. `B1` leads from those to its states."""

    column: FreeColumn
    sources: Places
    B1: Array
    directions: Directions

    @property
    def excitation(self) -> Array:
        """The map from the sources to the directions that they excite."""
        return self.directions.dual @ self.B1

    @property
    def shape(self) -> tuple[int, int]:
        """The free inputs and the directions. A *channel* is a pair of one of each."""
        return self.column.theta_shape[0], len(self.directions.dual)

    @property
    def channels(self) -> int:
        return self.shape[0] * self.shape[1]

    def seen(self, view: Fan) -> tuple[Places, Matrices]:
        """Return the outputs that it moves, and the system from the sources and t to them."""
        A, B, C, D = self.column.system
        starts = self.column.starts
        outputs, M = view.of(Places(self.column.members.rows[0], self.column.members.offsets))
        B, D = (np.hstack([X[:, :starts] @ self.B1, X[:, starts:]]) for X in (B, D))
        return outputs, Matrices(A, B, M @ C, M @ D)


class Samples(NamedTuple):
    """The loop ``T + U theta S`` on the `rows` that move, by wavenumber and then by frequency.

    Theta is block diagonal. S does not depend on the frequency.
    """

    rows: Array
    T: Array
    U: Array
    S: Array


def sample(
    patches: Sequence[Patch], view: Fan, frequencies: Array, waves: Array, discrete: bool
) -> Samples:
    seen = [patch.seen(view) for patch in patches]
    points = points_at(frequencies, discrete)
    rows = np.unique(np.concatenate([outputs.rows for outputs, _ in seen]))
    sources = np.unique(np.concatenate([patch.sources.rows for patch in patches]))
    T = np.zeros((len(waves), len(points), len(rows), len(sources)), dtype=complex)
    U = []
    S = []
    for patch, (outputs, (A, B, C, D)) in zip(patches, seen, strict=True):
        local = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D
        answers = outputs.phases(rows, waves)[:, None] @ local
        own = np.unique(patch.sources.rows)
        hits = patch.sources.phases(sources, waves).swapaxes(1, 2)
        count = len(patch.sources.rows)
        at = np.searchsorted(sources, own)
        T[..., at] += answers[..., :count] @ hits[:, None, :, at]
        U.append(answers[..., count:])
        S.append(patch.excitation @ hits)
    return Samples(rows, T, np.concatenate(U, axis=-1), np.concatenate(S, axis=1))


def channels_of(patches: Sequence[Patch]) -> tuple[Array, Array]:
    """Return the row and the column of each channel in the block diagonal theta."""
    shapes = np.array([patch.shape for patch in patches])
    firsts = np.cumsum(shapes, axis=0) - shapes
    free, direction = np.hstack(
        [
            np.indices(shape).reshape(2, -1) + at[:, None]
            for shape, at in zip(shapes, firsts, strict=True)
        ]
    )
    return free, direction
