"""The states, inputs or outputs of a system: where they live, and their labels on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._limits import LIST_SIZE
from .._numerics.sparsity import Sparse
from .._numerics.stacks import Array
from .graph import Graph
from .lattice import Lattice, Site

Space = Lattice | Graph


@dataclass(frozen=True, eq=False)
class Signals:
    """`layout` is the number of signals per site of a lattice, or each one's site on a graph."""

    space: Space
    layout: Any
    prefix: str
    names: tuple[str, ...] | None = None

    @property
    def size(self) -> int:
        """The number of rows or columns that these signals take in an operator."""
        return len(self.layout) if isinstance(self.space, Graph) else self.layout

    @property
    def count(self) -> int:
        if isinstance(self.space, Graph):
            return len(self.layout)
        self.space.require_finite("a count of all signals, or a flat matrix,")
        return self.space.count * self.layout

    @property
    def sites(self) -> Array:
        if isinstance(self.space, Graph):
            return self.layout
        return np.arange(self.count) // max(1, self.layout)

    @cached_property
    def by_site(self) -> Sparse:
        """True at i, k when signal k lives at site i."""
        entries = np.ones(self.count, dtype=bool), (self.sites, np.arange(self.count))
        return sparse.csr_array(entries, shape=(self.space.count, self.count))

    @cached_property
    def index(self) -> dict[str, int]:
        if self.names is not None:
            return {name: place for place, name in enumerate(self.names)}
        if self.count > LIST_SIZE:
            raise ValueError(
                f"the system has {self.count:,} signals of one kind, and at most {LIST_SIZE:,} "
                "labels are listed; take a smaller one with .with_sites(N)"
            )
        local = np.empty(self.count, dtype=int)
        first = self.by_site.indptr
        local[self.by_site.indices] = np.arange(self.count) - np.repeat(first[:-1], np.diff(first))
        pairs = zip(self.sites.tolist(), local.tolist(), strict=True)
        return {f"{self.prefix}{site}[{k}]": place for place, (site, k) in enumerate(pairs)}

    def at(self, site: Any) -> Array:
        """Return the flat indices of one site's signals."""
        if isinstance(self.space, Lattice):
            return site * self.layout + np.arange(self.layout)
        return self.by_site.indices[self.by_site.indptr[site] : self.by_site.indptr[site + 1]]

    def labels_at(self, site: Site) -> list[str]:
        if self.names is not None:
            return [self.names[place] for place in self.at(site)]
        size = self.layout if isinstance(self.space, Lattice) else len(self.at(site))
        return [f"{self.prefix}{site_tag(site)}[{k}]" for k in range(size)]

    def matches(self, other: "Signals") -> bool:
        return np.array_equal(self.layout, other.layout)

    def called(self, prefix: str) -> "Signals":
        return replace(self, prefix=prefix, names=None)

    def joined(self, other: "Signals") -> "Signals":
        if isinstance(self.space, Lattice):
            return Signals(self.space, self.layout + other.layout, self.prefix)
        return Signals(self.space, np.concatenate([self.layout, other.layout]), self.prefix)

    def labelled(self, labels: Any, prefix: str | None, name: str) -> "Signals":
        """Apply one of python-control's naming keywords, such as ``inputs``, and its prefix."""
        signals = self if prefix is None else self.called(prefix)
        if labels is None:
            return signals
        if isinstance(labels, int | np.integer):
            given, names = int(labels), signals.names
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


# The states, the inputs and the outputs.
SystemSignals = tuple[Signals, Signals, Signals]


def store_signals(group: Sequence[Signals]) -> list[tuple[Any, ...]]:
    """Return signals as plain data, so that a pickle names no private class."""
    spaces = [s.space.shape if isinstance(s.space, Lattice) else s.space.stored for s in group]
    return [(space, s.layout, s.prefix, s.names) for space, s in zip(spaces, group, strict=True)]


def restore_signals(stored: list[tuple[Any, ...]]) -> list[Signals]:
    spaces = {id(s): Graph(**s) if isinstance(s, dict) else Lattice(s) for s, *_ in stored}
    return [Signals(spaces[id(space)], *rest) for space, *rest in stored]


def site_tag(site: Site) -> str:
    return "_".join(map(str, site)) if isinstance(site, tuple) else str(site)


def _check_names(names: tuple[Any, ...], name: str) -> None:
    if not all(isinstance(label, str) for label in names):
        raise TypeError(f"{name} must hold strings; pass a list of labels")
    if len(set(names)) < len(names):
        raise ValueError(f"{name} holds a label twice; give each signal its own")
    if name != "states" and any("." in label for label in names):
        raise ValueError(f"{name} holds a label with a '.', which python-control forbids; drop it")
