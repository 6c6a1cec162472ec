"""Pictures of plain arrays, in python-control's manner."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from ._numerics.arrays.stacks import Array


def axes(ax: Axes | None) -> Axes:
    """Return the one axes that a user passed, or new ones."""
    import matplotlib.pyplot as plt

    if ax is None:
        return plt.subplots(layout="constrained")[1]
    given = np.ravel(np.array(ax, dtype=object))
    if len(given) != 1 or not isinstance(given[0], plt.Axes):
        raise ValueError("ax must be a single Matplotlib axes; pass one, or leave it out")
    return given[0]


def finish(ax: Axes, artists: Sequence[object], xlabel: str, ylabel: str) -> ct.ControlPlot:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    lines = np.empty((1, 1), dtype=object)
    lines[0, 0] = artists
    return ct.ControlPlot(lines, np.array([[ax]]), ax.figure, ax.get_legend())


def integer_ticks(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def offset_plot(
    offsets: Array, sizes: Array, quantity: str, ax: Axes | None, style: dict[str, Any]
) -> ct.ControlPlot:
    """Plot sizes against signed offsets on a line, and against hops in more dimensions."""
    ax = axes(ax)
    on_line = offsets.shape[1] == 1
    hops = offsets[:, 0] if on_line else np.abs(offsets).sum(axis=1)
    lines = ax.plot(hops, sizes, **{"marker": "o", "linestyle": "none", **style})
    ax.vlines(hops, 0, sizes, color=lines[0].get_color(), alpha=0.4)
    ax.set_ylim(bottom=0)
    integer_ticks(ax.xaxis)
    return finish(ax, lines, "Offset [sites]" if on_line else "Distance [hops]", quantity)


def legend_above(ax: Axes, **style: Any) -> None:
    """Put the legend where it hides no data."""
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=5,
        frameon=False,
        columnspacing=1,
        **style,
    )
