"""The geometry of a ring, a torus or an infinite lattice."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._arguments import count, integers, is_scalar
from ..._limits import require_listed
from ..._numerics.arrays.stacks import Array
from ..._storage import stored

# The flat index on a finite lattice or a graph; the coordinates on an infinite lattice.
Site: TypeAlias = int | tuple[int, ...]
_Grid = TypeVar("_Grid", bound="Grid")


@stored("grid")
@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` holds the number of sites along each axis, which may be infinite.

    Offsets and positions are integer arrays whose last axis runs over the lattice's axes.
    """

    # Each size is an int or ``np.inf``.
    shape: tuple[Any, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and other.shape == self.shape

    def __hash__(self) -> int:
        return hash(self.shape)

    @classmethod
    def parse(cls: type[_Grid], sites: object) -> _Grid:
        listed = isinstance(sites, list | tuple | np.ndarray)
        sizes = list(np.array(sites, dtype=object).ravel()) if listed else [sites]
        if not sizes:
            raise ValueError("sites is empty; pass a number of sites, a tuple of them, or np.inf")
        endless = [is_scalar(size) and size == np.inf for size in sizes]
        pairs = zip(sizes, endless, strict=True)
        return cls(tuple(np.inf if inf else count(size, "sites", 1) for size, inf in pairs))

    @property
    def sites(self) -> float | tuple[float, ...]:
        return self.shape[0] if self.ndim == 1 else self.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def count(self) -> int:
        """The number of sites, which is ``np.inf`` unless `finite`."""
        return math.prod(self.shape)

    @property
    def finite(self) -> bool:
        return np.inf not in self.shape

    @property
    def unrolled(self: _Grid) -> _Grid:
        return type(self)((np.inf,) * self.ndim)

    @property
    def origin(self) -> Array:
        return np.zeros((1, self.ndim), dtype=np.int64)

    def __str__(self) -> str:
        if self.ndim == 1:
            return f"a ring of {self.count:,} sites" if self.finite else "the infinite line"
        sizes = " by ".join(map(str, self.shape))
        return f"a {sizes} {'torus' if self.finite else 'lattice'}"

    def require_finite(self, subject: str) -> None:
        if not self.finite:
            raise ValueError(
                f"{subject} needs finitely many sites, but this system lives on {self}; "
                "move it to a ring or a torus with .with_sites(N)"
            )

    def wrap(self, offsets: Array) -> Array:
        """Return the equivalent offsets that are nearest to zero."""
        wrapped = offsets.copy()
        for axis, size in enumerate(self.shape):
            if size < np.inf:
                back = (size - 1) // 2
                wrapped[..., axis] = (offsets[..., axis] + back) % size - back
        return wrapped

    def ball(self, radius: int, limit: int) -> Array | None:
        """Return the sorted offsets within `radius` hops, or None if there are over `limit`."""
        offsets = np.zeros((1, 0), dtype=np.int64)
        for size in self.shape:
            left = min(radius, limit) - np.abs(offsets).sum(axis=1)
            back = left if size == np.inf else np.minimum(left, (size - 1) // 2)
            lengths = back + 1 + (left if size == np.inf else np.minimum(left, size // 2))
            if lengths.sum() > limit:
                return None
            owner = np.repeat(np.arange(len(offsets)), lengths)
            steps = np.arange(len(owner)) - (np.cumsum(lengths) - lengths + back)[owner]
            offsets = np.column_stack([offsets[owner], steps])
        return offsets

    def positions(self) -> Array:
        remedy = "take fewer sites with .with_sites(N), or the infinite lattice"
        require_listed(self.count, f"going through every site of {self}", remedy)
        return np.indices(self.shape).reshape(self.ndim, -1).T

    def index(self, positions: Array) -> Array:
        return np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), self.shape, mode="wrap")

    def locate(self, site: object, name: str = "site") -> Site:
        """Read a user's site: a flat index, or one coordinate for each axis."""
        given = integers(site, name).ravel()
        if self.finite and len(given) == 1:
            return flat_site(int(given[0]), self.count, name)
        if len(given) != self.ndim:
            raise IndexError(f"{name} has {len(given)} coordinates; on {self} give {self.ndim}")
        for coordinate, size in zip(given.tolist(), self.shape, strict=True):
            if size < np.inf:
                flat_site(coordinate, size, name)
        return self._sites_at(given[None])[0]

    def shift(self, site: Site, offsets: Array) -> list[Site]:
        position = np.unravel_index(site, self.shape) if self.finite else site
        return self._sites_at(np.array(position) + offsets)

    def _sites_at(self, positions: Array) -> list[Site]:
        if self.finite:
            return self.index(positions).tolist()
        periods = [0 if size == np.inf else size for size in self.shape]
        wrapped = np.where(periods, positions % np.maximum(periods, 1), positions)
        return offset_keys(wrapped)


def offset_keys(offsets: Array) -> list[Site]:
    """Return offsets as users write them: integers on a line, and tuples beyond."""
    return [row[0] if len(row) == 1 else tuple(row) for row in offsets.tolist()]


def flat_site(site: int, sites: int, name: str) -> int:
    if not -sites <= site < sites:
        raise IndexError(f"{name} {site} is out of range; sites are numbered from 0 to {sites - 1}")
    return site % sites


def find_offsets(table: Array, offsets: Array) -> Array:
    """Return the row of the sorted `table` that equals each offset, or -1."""
    if len(table) == 0:
        return np.full(offsets.shape[:-1], -1)
    low = table.min(axis=0)
    high = table.max(axis=0)
    strides = np.append(np.cumprod((high - low + 1)[:0:-1])[::-1], 1)
    place = np.searchsorted((table - low) @ strides, (offsets - low) @ strides)
    place = np.minimum(place, len(table) - 1)
    return np.where((table[place] == offsets).all(axis=-1), place, -1)
