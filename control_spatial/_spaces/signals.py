"""The states, inputs or outputs of a system: where they live, and their labels on demand."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._limits import LIST_SIZE, require_sparse
from .._numerics.arrays.sparsity import Sparse, gather
from .._numerics.arrays.stacks import Array
from .._storage import stored
from .graph import Graph
from .lattices.grid import Site
from .lattices.lattice import Lattice
from .space import Space

_MERGED_LABELS = 1_000_000


@stored("signals")
@dataclass(frozen=True, eq=False)
class Signals:
    """`layout` holds the cell of each row or column that these signals take in an operator."""

    space: Space
    layout: Array
    prefix: str
    names: tuple[str, ...] | None = None

    @property
    def size(self) -> int:
        return len(self.layout)

    @property
    def count(self) -> int:
        """The number of signals of the flat system."""
        self.space.require_finite("a count of all signals, or a flat matrix,")
        return self.size * (self.space.count // self.space.cells)

    @property
    def sites(self) -> Array:
        if not self.space.invariant:
            return self.layout
        require_sparse(self.count, "the site of every signal", "take fewer sites")
        return np.arange(self.count) // max(1, self.size)

    @cached_property
    def by_site(self) -> Sparse:
        """True at i, k when signal k lives at site i."""
        return (
            Signals(Graph.isolated(self.space.count), self.sites, "").by_cell
            if self.space.invariant
            else self.by_cell
        )

    @cached_property
    def index(self) -> dict[str, int]:
        if self.names is not None:
            return {name: place for place, name in enumerate(self.names)}
        if self.count > LIST_SIZE:
            raise ValueError(
                f"the system has {self.count:,} signals of one kind, and at most {LIST_SIZE:,} "
                "labels are listed; take a smaller one with .with_sites(N)"
            )
        local = np.resize(self.ranks, self.count)
        pairs = zip(self.sites.tolist(), local.tolist(), strict=True)
        return {f"{self.prefix}{site}[{k}]": place for place, (site, k) in enumerate(pairs)}

    def at(self, site: Site) -> Array:
        """Return the flat indices of one site's signals."""
        own = self.in_cell(self.space.cell(site))
        return cast(int, site) * self.size + np.arange(self.size) if self.space.invariant else own

    def labels_at(self, site: Site) -> list[str]:
        if self.names is not None:
            return [self.names[place] for place in self.at(site)]
        size = len(self.in_cell(self.space.cell(site)))
        return [f"{self.prefix}{site_tag(site)}[{k}]" for k in range(size)]

    def matches(self, other: "Signals") -> bool:
        return np.array_equal(self.layout, other.layout)

    def called(self, prefix: str) -> "Signals":
        return replace(self, prefix=prefix, names=None)

    def joined(self, *others: "Signals") -> "Signals":
        layouts = [signals.layout for signals in (self, *others)]
        return Signals(self.space, np.concatenate(layouts), self.prefix)

    def labelled(
        self, labels: int | str | Iterable[str] | None, prefix: str | None, name: str
    ) -> "Signals":
        """Apply one of python-control's naming keywords, such as ``inputs``, and its prefix."""
        signals = self if prefix is None else self.called(prefix)
        if labels is None:
            return signals
        if isinstance(labels, int | np.integer):
            given = int(labels)
            names = signals.names
        else:
            names = (labels,) if isinstance(labels, str) else tuple(labels)
            given = len(names)
            _check_names(names, name)
        if given != self.count:
            raise ValueError(
                f"{name} gives {given} labels for {self.count} signals; give one for each signal "
                f"of the whole system, or pass {name[:-1]}_prefix"
            )
        return replace(signals, names=names)

    @classmethod
    def each(cls, space: Space, size: int, prefix: str) -> "Signals":
        """Return `size` signals that all live in the first cell."""
        return cls(space, np.zeros(size, dtype=int), prefix)

    @cached_property
    def by_cell(self) -> Sparse:
        """True at i, k when row k of an operator belongs to cell i."""
        entries = np.ones(self.size, dtype=bool), (self.layout, np.arange(self.size))
        return sparse.csr_array(entries, shape=(self.space.cells, self.size))

    @cached_property
    def ranks(self) -> Array:
        """The place of each signal among those of its cell."""
        ranks = np.empty(self.size, dtype=int)
        first = self.by_cell.indptr
        ranks[self.by_cell.indices] = np.arange(self.size) - np.repeat(first[:-1], np.diff(first))
        return ranks

    def in_cell(self, cell: int) -> Array:
        return self.by_cell.indices[self.by_cell.indptr[cell] : self.by_cell.indptr[cell + 1]]

    def merged(self, other: "Signals") -> "Signals":
        """Join two kinds of signal, and keep the labels of both wherever they can be listed."""
        both = self.joined(other)
        if not self.space.finite or both.count > _MERGED_LABELS:
            return both
        names = [*self.index, *other.index]
        sites = np.append(self.sites, other.sites)
        order = np.argsort(sites, kind="stable") if self.space.invariant else range(len(names))
        return (
            replace(both, names=tuple(names[k] for k in order))
            if len(set(names)) == len(names)
            else both
        )


# The states, the inputs and the outputs.
SystemSignals = tuple[Signals, Signals, Signals]


def store_signals(group: Sequence[Signals]) -> list[tuple[object, ...]]:
    """Return signals as plain data. A lattice gives its shape, and its signals their number."""
    return [
        (s.space.state, s.layout, s.prefix, s.names)
        if isinstance(s.space, Graph)
        else (cast(Lattice, s.space).shape, s.size, s.prefix, s.names)
        for s in group
    ]


def restore_signals(kept: list[tuple[Any, ...]]) -> list[Signals]:
    spaces = {id(s): Graph(**s) if isinstance(s, dict) else Lattice(s) for s, *_ in kept}
    return [
        Signals(spaces[id(s)], layout if isinstance(s, dict) else np.zeros(layout, int), *naming)
        for s, layout, *naming in kept
    ]


def site_tag(site: Site) -> str:
    return "_".join(map(str, site)) if isinstance(site, tuple) else str(site)


def _check_names(names: tuple[str, ...], name: str) -> None:
    if not all(isinstance(label, str) for label in names):
        raise TypeError(f"{name} must hold strings; pass a list of labels")
    if len(set(names)) < len(names):
        raise ValueError(f"{name} holds a label twice; give each signal its own")
    if name != "states" and any("." in label for label in names):
        raise ValueError(f"{name} holds a label with a '.', which python-control forbids; drop it")


def signals_near(signals: Signals, cell: int, hops: int) -> tuple[Array, Array]:
    """Return the signals that a cell hears within `hops` hops, and the offset of each."""
    cells, offsets = signals.space.heard(cell, hops)
    owner, stored = gather(signals.by_cell, cells)
    return signals.by_cell.indices[stored], offsets[owner]
