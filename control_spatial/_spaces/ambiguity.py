"""Warnings about input that has two readings."""

import numpy as np

from .._errors import warn
from .._numerics.arrays.stacks import Array
from .graph import Graph
from .operators import crosses
from .signals import Signals
from .space import Entries, Operator, Space

# Among fewer sites, it is ordinary that all are coupled.
_FEW_SITES = 4
# A graph with this share of all possible links is as good as complete.
_NEARLY_ALL = 0.9
# Coefficients that differ by less than this share are equal, but for round-off.
_TIE = 1e-9


def warn_of_node_order(operator: Operator, name: str, rows: Signals, columns: Signals) -> None:
    """Warn if a matrix follows the links of a NetworkX graph in that graph's order alone."""
    graph = rows.space
    if not isinstance(graph, Graph) or graph.listed is None:
        return
    found = graph.entries(operator)
    links = graph.hears + graph.tells
    found = found.where(crosses(found, rows.layout, columns.layout))
    first = rows.layout[found.rows]
    second = columns.layout[found.columns]
    if (
        len(first)
        and not links[first, second].all()
        and links[graph.listed[first], graph.listed[second]].all()
    ):
        warn(
            f"{name} follows the links of graph only in NetworkX's own order of the nodes, but "
            f"here node k is site k; build {name} with nodelist=sorted(graph)"
        )


def warn_of_dense_graph(space: Space) -> None:
    """Warn if a plant's couplings made a graph on which a band limits next to nothing."""
    if not isinstance(space, Graph) or not space.inferred or space.count <= _FEW_SITES:
        return
    if (space.hears + space.tells).nnz >= _NEARLY_ALL * space.count * (space.count - 1):
        warn(
            "sys couples nearly every pair of sites, so in its default graph they are all "
            "neighbours and band 1 is centralized; pass graph= to NetworkSystem, or sample the "
            "network with sys.sample(Ts), which keeps its graph"
        )


def warn_of_tied_outputs(found: Entries, column_sites: Array, chosen: Array) -> None:
    """Warn if an output's largest coefficient, which gave it its site, is also at another."""
    sizes = np.abs(found.values)
    top = np.zeros(len(chosen))
    np.maximum.at(top, found.rows, sizes)
    elsewhere = column_sites[found.columns] != chosen[found.rows]
    rival = elsewhere & (sizes >= (1 - _TIE) * top[found.rows])
    if rival.any():
        row = found.rows[rival][0]
        other = column_sites[found.columns[rival][0]]
        warn(
            f"output {row} reads sites {chosen[row]} and {other} equally, and is put at site "
            f"{chosen[row]}; pass output_sites to say where each sensor is"
        )
