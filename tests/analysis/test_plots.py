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


def test_a_kernel_on_a_logarithmic_axis_and_as_a_map():
    gain = cs.banded_lqr(cs.models.diffusion(), 1, 1, band=np.inf).gain
    (line,) = gain.plot(log=True).axes[0, 0].lines
    assert line.axes.get_yscale() == "log" and line.get_ydata().min() < 1e-9
    plt.figure()
    (image,) = cs.laplacian(2).plot().axes[0, 0].images
    assert np.ma.filled(image.get_array(), 0).tolist() == [[0, 1, 0], [1, 4, 1], [0, 1, 0]]


def test_poles_in_the_complex_plane():
    poles = cs.spatial_poles(cs.SpatiallyInvariantSystem({0: -2, 1: 1}, 1, sites=8))
    ax = poles.plot(plane=True).axes[0, 0]
    x, y = np.transpose(ax.collections[0].get_offsets())
    np.testing.assert_allclose(np.hypot(x + 2, y), 1)


def test_a_response_shows_its_setpoints_and_limits():
    rod = cs.banded_lqr(cs.models.diffusion(4, 0.2, dt=1), 1, 1, band=1)
    cells = cs.structured_realization(rod, setpoints=True, limits=(-0.25, 0.5))
    run = cs.spatial_response(cells, range(9), setpoint=np.full((4, 9), 3))
    for signal, levels in (("x", {3}), ("u", {-0.25, 0.5})):
        lines = run.plot(signal, ax=plt.figure().add_subplot(), sites=[1]).axes[0, 0].lines
        assert {y for line in lines[1:] for y in line.get_ydata()} == levels
