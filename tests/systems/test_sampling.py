import control as ct
import numpy as np
import pytest
from oracles import hops
from pytest import approx

import control_spatial as cs


@pytest.mark.parametrize("method", ["zoh", "foh", "bilinear", "euler", "impulse"])
@pytest.mark.parametrize(
    "plant",
    [
        cs.models.platoon(3),
        cs.models.diffusion(4),
        cs.models.diffusion(90),
        cs.models.heat_plate(4),
        cs.models.finite_platoon([1, 2], [0, 1]),
    ],
)
def test_sampling_keeps_the_numbers_and_the_sites(plant, method):
    found, wanted = ct.c2d(plant, 0.3, method), ct.c2d(ct.ss(plant), 0.3, method)
    for ours, theirs in zip(ct.ssdata(found), ct.ssdata(wanted), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-14)
    assert (type(found), found.dt, found.input_labels) == (type(plant), 0.3, wanted.input_labels)
    assert np.array_equal(hops(found), hops(plant))


def test_sampling_an_infinite_lattice():
    assert cs.models.platoon().sample(0.5).operators.B == cs.models.platoon(dt=0.5).operators.B
    assert cs.models.diffusion().sample(0.2).operators.A.symbol(1.0).item() == approx(
        np.exp(0.2 * (2 * np.cos(1) - 2)), 1e-13
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_sampled_plate_is_named_and_drawn_as_a_plate():
    design = cs.banded_lqr(cs.models.heat_plate((5, 8)).sample(0.5), 1, 0.01, band=1)
    assert cs.structured_realization(design)[1, 4].ninputs == 5
    response = cs.spatial_response(design, np.arange(9) * 0.5, impulse=(2, 6))
    for time in (None, 0.5):
        picture = response.plot(time=time).lines[0, 0][0].get_array()
        assert picture.shape == (5, 8) and picture.argmax() == 22
    assert len(cs.network_plot(design, (1, 4)).lines[0, 0][2].get_offsets()) == 5
