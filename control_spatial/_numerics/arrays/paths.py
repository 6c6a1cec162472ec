"""Shortest paths between many pairs of nearby nodes, at a cost that is linear in the graph."""

import numpy as np

from ..._limits import require_sparse
from .sparsity import Sparse, gather
from .stacks import Array, slices

# Pairs that are searched together. This bounds the memory.
_PAIRS_AT_ONCE = 2**18


def path_lengths(links: Sparse, lengths: Array, starts: Array, ends: Array) -> Array:
    """Return the shortest path for each pair, or ``inf``.

    `links` leads from its rows to its columns, and `lengths` follows its storage.
    """
    count = links.shape[0]
    pairs, place = np.unique(starts.astype(np.int64) * count + ends, return_inverse=True)
    runs = slices(len(pairs), 1, _PAIRS_AT_ONCE)
    found = [_relax(links, lengths, pairs[run]) for run in runs]
    return np.concatenate([np.zeros(0), *found])[place]


def _relax(links: Sparse, lengths: Array, pairs: Array) -> Array:
    """Run Bellman and Ford's method from every start, only as far as its own pairs need."""
    count = links.shape[0]
    sources, first = np.unique(pairs // count, return_index=True)
    known = sources * (count + 1)
    distances = np.zeros(len(sources))
    frontier = known
    spent = distances
    shortest = lengths.min() if len(lengths) else 0.0
    while True:
        place = np.minimum(np.searchsorted(known, pairs), len(known) - 1)
        found = np.where(known[place] == pairs, distances[place], np.inf)
        farthest = np.maximum.reduceat(found, first)
        # No path goes on from a node that is already too far, which spares a hub its links.
        near = spent + shortest < farthest[np.searchsorted(sources, frontier // count)]
        frontier = frontier[near]
        spent = spent[near]
        followed = int(np.diff(links.indptr)[frontier % count].sum())
        require_sparse(followed, "the paths of the messages", "take links of a hub out of graph")
        owner, kept = gather(links, frontier % count)
        source = frontier[owner] // count
        spent = spent[owner] + lengths[kept]
        useful = spent < farthest[np.searchsorted(sources, source)]
        if not useful.any():
            return found
        keys = np.append(known, (source * count + links.indices[kept])[useful])
        totals = np.append(distances, spent[useful])
        order = np.lexsort((totals, keys))
        best = order[np.diff(keys[order], prepend=-1) != 0]
        better = best[best >= len(known)]
        frontier = keys[better]
        spent = totals[better]
        known = keys[best]
        distances = totals[best]
