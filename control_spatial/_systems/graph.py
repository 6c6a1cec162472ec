"""The geometry of a network: who hears whom."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from .._arguments import integers, sparse_matrix
from .._numerics.sparsity import Sparse, spread
from .._numerics.stacks import Array
from .lattice import flat_site


@dataclass(frozen=True, eq=False)
class Graph:
    """Entry i, j of `hears` is true when site i hears site j. `nodes` are the sites' names."""

    hears: Sparse
    nodes: tuple[Hashable, ...] | None = None
    finite = True

    @classmethod
    def parse(cls, graph: Any) -> "Graph":
        """Read an adjacency matrix or a NetworkX graph."""
        if not hasattr(graph, "is_directed"):
            matrix = sparse_matrix(graph, "graph").tocoo()
            if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
                raise ValueError(
                    f"graph has shape {matrix.shape}; pass a square adjacency matrix with one "
                    "row for each site, or a NetworkX graph"
                )
            return cls.from_links(matrix.row, matrix.col, matrix.shape[0])
        nodes = tuple(graph.nodes)
        if not nodes:
            raise ValueError("graph has no nodes; give it one for each site")
        numbered = set(nodes) == set(range(len(nodes)))
        index = {node: node if numbered else site for site, node in enumerate(nodes)}
        links = [(index[target], index[source]) for source in nodes for target in graph.adj[source]]
        listeners, speakers = np.array(links, dtype=int).reshape(-1, 2).T
        return cls(
            cls.from_links(listeners, speakers, len(nodes)).hears, None if numbered else nodes
        )

    @classmethod
    def from_links(cls, listeners: Array, speakers: Array, count: int) -> "Graph":
        apart = listeners != speakers
        # The graph routines of older SciPy releases take 32-bit indices only.
        links = listeners[apart].astype(np.int32), speakers[apart].astype(np.int32)
        entries = np.ones(apart.sum(), dtype=bool), links
        return cls(sparse.csr_array(entries, shape=(count, count)))

    @property
    def count(self) -> int:
        return self.hears.shape[0]

    @cached_property
    def tells(self) -> Sparse:
        return sparse.csr_array(self.hears.T)

    @cached_property
    def stored(self) -> dict[str, Any]:
        return {"hears": self.hears, "nodes": self.nodes}

    @cached_property
    def _node_sites(self) -> dict[Hashable, int]:
        return {node: site for site, node in enumerate(self.nodes or ())}

    def __str__(self) -> str:
        return f"a network of {self.count:,} site{'s' * (self.count != 1)}"

    def require_finite(self, subject: str) -> None:
        """Pass, as every graph is finite."""

    def matches(self, other: object) -> bool:
        if not isinstance(other, Graph) or other.count != self.count:
            return False
        return other is self or (self.hears != other.hears).nnz == 0

    def locate(self, site: Any, name: str = "site") -> int:
        """Read a user's site. A number is always an index, and anything else a node's name."""
        if self._is_name(site):
            return self._site_of(site, name)
        given = integers(site, name)
        if given.size != 1:
            raise IndexError(f"{name} has {given.size} entries; on a network give one index")
        return flat_site(int(given.item()), self.count, name)

    def locate_names(self, sites: Any, name: str) -> Any:
        """Replace the node names in a list of sites by their indices."""
        if self.nodes is None or not isinstance(sites, list | tuple):
            return sites
        return [self._site_of(site, name) if self._is_name(site) else site for site in sites]

    def windows(self, sites: Array, hops: int) -> Sparse:
        """Return in each row the sites that hear one of `sites` within `hops` hops."""
        entries = np.ones(len(sites), dtype=bool), sites, np.arange(len(sites) + 1)
        reached = sparse.csr_array(entries, shape=(len(sites), self.count))
        for _ in range(hops):
            previous, reached = reached, reached + reached @ self.tells
            if reached.nnz == previous.nnz:
                break
        return reached

    def heard_by(self, site: int, hops: int) -> Array:
        return spread(self.hears, np.array([site]), hops)

    def hops_needed(self, links: Sparse) -> float:
        """Return the most hops from j to i over the true entries i, j of `links`."""
        missing, hops = sparse.csr_array(links.T), 0
        reached = self.windows(np.arange(self.count), 0)
        while (missing := missing > reached).nnz:
            pending = sparse.diags_array(np.diff(missing.indptr) > 0, dtype=bool)
            previous = sparse.csr_array(pending @ reached)
            reached, hops = previous + previous @ self.tells, hops + 1
            if reached.nnz == previous.nnz:
                return np.inf
        return hops

    def _is_name(self, site: Any) -> bool:
        return bool(self.nodes) and not isinstance(site, Number) and isinstance(site, Hashable)

    def _site_of(self, node: Hashable, name: str) -> int:
        if node not in self._node_sites:
            raise IndexError(f"{name} names {node!r}, which is no node of the graph; check it")
        return self._node_sites[node]
