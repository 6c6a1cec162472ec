import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import chain, platoon_design

import control_spatial as cs

PLOTS = {
    "sweep": lambda ax: cs.band_sweep(chain(9, 2), 1, 1, bands=range(4)).plot(ax=ax),
    "sweep of pairs": lambda ax: cs.band_sweep(chain(9), 1, 1, bands=[(1, 2), 2]).plot(ax=ax),
    "kernel": lambda ax: cs.laplacian(2).plot(ax=ax),
    "banded": lambda ax: platoon_design().phi_u.plot(ax=ax),
    "poles": lambda ax: cs.spatial_poles(cs.models.diffusion((4, np.inf))).plot(ax=ax),
    "response": lambda ax: cs.spatial_response(platoon_design(), [0, 1, 2], impulse=9).plot(ax=ax),
    "network": lambda ax: cs.network_plot(cs.localized_lqr(chain(9), 1, 1, band=2), 4, ax=ax),
    "large graph": lambda ax: cs.network_plot(chain(900), ax=ax),
    "one site": lambda ax: cs.network_plot(cs.models.finite_platoon([1]), ax=ax),
}


@pytest.mark.parametrize("kind", PLOTS)
def test_plots_follow_python_control(kind):
    ax = plt.subplots()[1]
    plot = PLOTS[kind](ax)
    assert isinstance(plot, ct.ControlPlot) and plot.axes[0, 0] is ax and ax.get_xlabel()
    plot.figure.canvas.draw()
    assert PLOTS[kind](None).figure is not ax.figure


def test_plots_show_the_data():
    sweep = cs.band_sweep(chain(9, 2), 1, 1, bands=range(4))
    costs, floor, infeasible = sweep.plot().lines[0, 0]
    np.testing.assert_array_equal(costs.get_ydata(), sweep.costs[2:])
    assert floor.get_ydata()[0] == sweep.centralized and list(infeasible.get_xdata()) == [0, 1]

    design, places = cs.localized_lqr(chain(9), 1, 1, band=2), np.outer(range(9), [1, 0])
    _, sites, window, _ = cs.network_plot(design, 1, pos=places).lines[0, 0]
    np.testing.assert_array_equal(sites.get_array(), design.site_costs)
    assert sorted(window.get_offsets()[:, 0]) == [0, 1, 2, 3]

    named = cs.network_plot(design, pos=dict(enumerate(places))).lines[0, 0][1]
    np.testing.assert_array_equal(named.get_offsets(), places)

    (image,) = cs.spatial_response(design, range(9), impulse=4).plot().lines[0, 0]
    assert np.flatnonzero(image.get_array().any(axis=1)).tolist() == [3, 4, 5]
