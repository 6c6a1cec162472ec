"""The result of a simulation: python-control's time response, with sites."""

from typing import Any

import control as ct
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.image import AxesImage

from .. import _drawing
from .._arguments import count, number
from .._numerics.arrays.stacks import Array
from .._spaces.graph import Graph
from .._spaces.lattices.lattice import Lattice
from .._spaces.signals import Signals, restore_signals, store_signals
from .._storage import FORMAT, State, read_format
from .._types import SiteLike

# The colours of a map span this many powers of ten, so that a faint response still shows.
_DECADES = 3


class SpatialResponse(ct.TimeResponseData):
    """A `control.TimeResponseData` that knows its sites, as `spatial_response` returns it.

    Its ``states`` are the model's x, its ``outputs`` are x followed by the control u, and its
    ``inputs`` are the disturbance w. All are site-major, and can be indexed by label.

    See Also
    --------
    spatial_response, network_plot

    Examples
    --------
    >>> design = cs.localized_lqr(cs.models.consensus(9), cs.laplacian(), 1, band=1)
    >>> response = cs.spatial_response(design, np.linspace(0, 5, 51), impulse=4)
    >>> response.site(5).output_labels
    ['x5[0]', 'u5[0]']
    >>> plot = response.plot()
    """

    def __init__(
        self, time: Array, outputs: Array, disturbance: Array, signals: dict[str, Signals]
    ) -> None:
        n = signals["x"].count
        x, u, w = (list(signals[kind].index) for kind in "xuw")
        # The base class copies its arrays, so it gets empty ones and the real ones follow.
        empty = outputs[:, :0], outputs[:n, :0], disturbance[:, :0]
        labels = {"output_labels": x + u, "state_labels": x, "input_labels": w}
        super().__init__(time[:0], *empty, issiso=False, **labels)
        self.t = time
        self.y = outputs
        self.x = outputs[:n]
        self.u = disturbance
        self._signals = signals

    def __getstate__(self) -> State:
        signals = store_signals([self._signals[kind] for kind in "xuw"])
        return {**vars(self), "format": FORMAT, "_signals": signals}

    def __setstate__(self, state: State) -> None:
        read_format(state)
        self.__dict__.update({name: value for name, value in state.items() if name != "format"})
        self._signals = dict(zip("xuw", restore_signals(state["_signals"]), strict=True))

    def site(self, site: SiteLike) -> ct.TimeResponseData:
        """Return the response of one site, given by index, coordinates or node name."""
        index = self._signals["x"].space.locate(site)
        x, u, w = (self._signals[kind].at(index) for kind in "xuw")
        states, inputs, disturbances = (self._signals[kind].labels_at(index) for kind in "xuw")
        return ct.TimeResponseData(
            self.t,
            self.y[np.append(x, len(self.x) + u)],
            self.x[x],
            self.u[w] if len(w) else None,
            issiso=False,
            output_labels=states + inputs,
            state_labels=states,
            input_labels=disturbances,
            plot_inputs=False,
            title=f"Response of site {site}",
        )

    def by_site(self, signal: str = "x", index: int = 0) -> Array:
        """Return one signal of every site, as an array of sites by times.

        Parameters
        ----------
        signal : {"x", "u", "w"}, optional
            The states, the controls or the disturbances.
        index : int, optional
            Which of a site's signals of that kind. A site that lacks it gets NaN.
        """
        values = {"x": self.x, "u": self.y[len(self.x) :], "w": self.u}
        if signal not in values:
            raise ValueError(f"signal is {signal!r}; pass 'x', 'u' or 'w'")
        owners = self._signals[signal].by_site
        index = count(index, "index")
        present = np.diff(owners.indptr) > index
        if not present.any():
            raise IndexError(f"index {index} is out of range; no site has so many {signal} signals")
        table = np.full((len(present), len(self.t)), np.nan)
        table[present] = values[signal][owners.indices[owners.indptr[:-1][present] + index]]
        return table

    def plot(
        self,
        signal: str = "x",
        index: int = 0,
        ax: Axes | None = None,
        *,
        time: float | None = None,
        label: str | None = None,
        **kwargs: Any,
    ) -> ct.ControlPlot:
        """Draw `by_site` as a map over time and site, white where a site is at rest.

        The map shows the sites that move. A plate is drawn as the plate, with each cell's largest
        value. For time traces, plot one `site`.

        Parameters
        ----------
        signal, index
            As for `by_site`.
        ax : matplotlib.axes.Axes, optional
        time : float, optional
            On a plate or a torus, draw the cells at the time that is nearest to this one.
        label : str, optional
            The name of the quantity, for the colour bar.
        **kwargs
            Passed to Matplotlib's ``imshow``.
        """
        table = self.by_site(signal, index)
        space = self._signals["x"].space
        plate = space.plate if isinstance(space, Graph) else None
        name = label or self._quantity(signal, index)
        if time is not None and isinstance(space, Lattice) and space.ndim == 2:
            plate = space.shape[0], space.shape[1]
        if time is not None and plate is None:
            raise ValueError(
                "time picks one picture of a plate or a torus, and this is neither; leave it out"
            )
        ax = _drawing.axes(ax)
        sizes = np.abs(np.nan_to_num(table))
        if plate:
            moment = (
                sizes.argmax(axis=1)
                if time is None
                else np.abs(self.t - number(time, "time")).argmin()
            )
            name += ", at its peak" if time is None else f", at time {self.t[moment]:g}"
            image = _map(
                ax,
                table[np.arange(len(table)), moment].reshape(plate),
                name,
                {"aspect": "equal", **kwargs},
            )
            _drawing.integer_ticks(ax.xaxis)
            return _drawing.finish(ax, [image], "Column", "Row")
        half = (self.t[1] - self.t[0]) / 2
        image = _map(
            ax,
            table,
            name,
            {"extent": (self.t[0] - half, self.t[-1] + half, -0.5, len(table) - 0.5), **kwargs},
        )
        moving = np.flatnonzero(sizes.max(axis=1) >= 10.0**-_DECADES * sizes.max())
        room = 3 + (moving[-1] - moving[0]) // 4
        if "extent" not in kwargs:
            ax.set_ylim(
                max(moving[0] - room, 0) - 0.5, min(moving[-1] + room, len(table) - 1) + 0.5
            )
        return _drawing.finish(ax, [image], "Time", "Site")

    def _quantity(self, signal: str, index: int) -> str:
        kind = {"x": "State", "u": "Control", "w": "Disturbance"}[signal]
        return f"{kind} {index} of each site" if self._signals[signal].ranks.any() else kind


def _map(ax: Axes, table: Array, name: str, given: dict[str, Any]) -> AxesImage:
    top = float(np.nanmax(np.abs(table))) or 1.0
    style: dict[str, Any] = {
        "aspect": "auto",
        "origin": "lower",
        "interpolation": "nearest" if len(table) <= 400 else "antialiased",
        "cmap": colormaps["bwr"].resampled(255).with_extremes(bad="0.85"),
    }
    if not {"norm", "vmin", "vmax"} & set(given):
        style["norm"] = SymLogNorm(10.0 ** np.ceil(np.log10(top) - _DECADES), vmin=-top, vmax=top)
    image = ax.imshow(table, **{**style, **given})
    ax.figure.colorbar(image, ax=ax, label=name)
    _drawing.integer_ticks(ax.yaxis)
    return image
