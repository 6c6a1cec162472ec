"""A picture of a network and of a design on it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, cast

import control as ct
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from .. import _drawing
from .._arguments import band_pair, is_table, real_array, require_shape
from .._circuits.deployment import Method
from .._design.banded.design import BandedDesign
from .._design.localized import LocalizedDesign
from .._numerics.arrays.stacks import Array
from .._spaces.graph import Graph
from .._storage import Result, record_of
from .._systems.conversion import System
from .._systems.lazy import model_of
from .._systems.network import graph_of
from .._systems.structured import StructuredSystem
from .._types import SiteLike

_LANDMARKS = 40
_RELAXED_SITES = 600


def network_plot(
    design: LocalizedDesign | BandedDesign | System,
    site: SiteLike = None,
    *,
    pos: ArrayLike | Mapping[Hashable, ArrayLike] | None = None,
    ax: Axes | None = None,
    **kwargs: Any,
) -> ct.ControlPlot:
    """Draw a network with each site's cost, and the window of one disturbance.

    A banded design shows the size of each site's gain, and the sites that one site hears.

    Parameters
    ----------
    design : LocalizedDesign, BandedDesign or system
        A design on a network or a finite lattice. For a system only the graph is drawn.
    site : optional
        The disturbed site, whose window is ringed.
    pos : array_like or dict, optional
        Two coordinates for each site, in order or by node name. By default, distances in the
        picture follow those in the graph.
    ax : matplotlib.axes.Axes, optional
    **kwargs
        Passed to Matplotlib's ``scatter`` for the sites.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    spatial_response

    Examples
    --------
    >>> grid = cs.models.swing([(0, 1, 5), (1, 2, 5), (2, 3, 5), (1, 3, 2)], 1, 0.5)
    >>> plot = cs.network_plot(cs.localized_lqr(grid, 1, 1, band=1), site=0)
    """
    designed = isinstance(design, LocalizedDesign | BandedDesign)
    if not designed and (site is not None or not isinstance(design, StructuredSystem)):
        raise TypeError(
            "design is no LocalizedDesign or BandedDesign; pass one, or a system of ours without "
            "site"
        )
    system = (
        record_of(cast(Result[Method], design)).problem.plant
        if designed
        else model_of(cast(System, design))
    )
    system.space.require_finite("a network")
    graph = graph_of(system.space)
    centre = None if site is None else cast(int, system.space.locate(site))
    points = _layout(graph) if pos is None else _read_positions(pos, graph)
    ax = _drawing.axes(ax)
    size = float(np.clip(4000 / graph.count, 4, 90))
    links = np.column_stack(sparse.triu(graph.hears + graph.tells).nonzero())
    artists = [ax.add_collection(LineCollection(list(points[links]), colors="0.7", zorder=1))]
    style: dict[str, Any] = {"s": size, "zorder": 2}
    names = "window", f"disturbance at {site}"
    if isinstance(design, LocalizedDesign):
        style["c"] = design.site_costs
        quantity = "Cost of the site's disturbance"
    elif isinstance(design, BandedDesign):
        squares = system.space.flatten(design.gain).power(2).sum(axis=1)
        sizes = np.sqrt(np.bincount(system.inputs.sites, squares, graph.count))
        style.update(
            c=np.where(sizes > 0, sizes, np.nan),
            plotnonfinite=True,
            cmap=colormaps["viridis"].with_extremes(bad="0.8"),
        )
        quantity = "Size of the gain (grey: none)"
        names = ("sites that it hears", f"site {site}")
        graph = graph.reversed
    if "color" in kwargs:
        style = {"s": size, "zorder": 2}
    artists.append(ax.scatter(points[:, 0], points[:, 1], **{**style, **kwargs}))
    if "c" in style:
        ax.figure.colorbar(artists[-1], ax=ax, label=quantity)
    if centre is not None:
        window = graph.windows(np.array([centre]), max(band_pair(design.band))).indices
        ring: dict[str, Any] = {"facecolors": "none", "edgecolors": "C3", "zorder": 3}
        artists.append(
            ax.scatter(points[window, 0], points[window, 1], s=3 * size, label=names[0], **ring)
        )
        artists.append(
            ax.scatter(
                points[centre, 0], points[centre, 1], s=8 * size, marker="s", label=names[1], **ring
            )
        )
        ax.legend(markerscale=0.6)
    ax.set_aspect("equal", adjustable="datalim")
    if pos is None:
        ax.set(xticks=[], yticks=[])
    names = ("Graph layout", "") if pos is None else ("First coordinate", "Second coordinate")
    return _drawing.finish(ax, artists, *names)


def _read_positions(pos: ArrayLike | Mapping[Hashable, ArrayLike] | None, graph: Graph) -> Array:
    if is_table(pos):
        nodes = graph.nodes or range(graph.count)
        if missing := [node for node in nodes if node not in pos]:
            raise ValueError(f"pos has no entry for {missing[0]!r}; give one for each node")
        pos = [pos[node] for node in nodes]
    points = np.atleast_2d(real_array(pos, "pos"))
    require_shape(points.shape[-2:], (graph.count, 2), "pos", "two coordinates for each site")
    return points


def _layout(graph: Graph) -> Array:
    """Place sites by multidimensional scaling of their distances in hops."""
    if graph.plate:
        return np.indices(graph.plate).reshape(2, -1)[::-1].T * 1.0
    count = graph.count
    small = count <= _RELAXED_SITES
    landmarks = np.linspace(0, count - 1, count if small else _LANDMARKS).round().astype(int)
    hops = csgraph.shortest_path(graph.hears, directed=False, unweighted=True, indices=landmarks).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squares = hops**2 - (hops**2).mean(axis=0)
    directions = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)[
        0
    ]
    points = np.pad(directions, ((0, 0), (0, 1)))[:, :2] * np.sqrt(count) * hops.max() / 4
    if small:
        # Stress majorization, with the jitter that separates sites in symmetric places.
        points = points + np.random.default_rng(0).normal(0, 0.01, points.shape)
        weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0.0)
        solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
        for _ in range(100):
            apart = np.linalg.norm(points[:, None] - points, axis=2)
            pull = weights * hops / np.maximum(apart, 1e-9)
            points = solver @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
