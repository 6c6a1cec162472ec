import control as ct
import numpy as np
import pytest
from cases import chain
from oracles import flat_loop, is_stable, wire
from pytest import approx

import control_spatial as cs

DESIGNS = [cs.localized_lqr, cs.banded_lqr]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize("form", ["row", "column"])
def test_no_steady_error_under_a_constant_load(design, dt, ring, form):
    plant, C = cs.models.platoon(5, dt=dt), cs.Kernel({0: [[1, 0]], 1: [[-0.5, 0]]})
    flat_C = C.toarray(5)
    found = (
        design(plant, 1, 1, band=2, integral_action=C)
        if ring
        else design(cs.NetworkSystem(plant), 1, 1, band=2, integral_action=flat_C)
    )
    cars = cs.structured_realization(found, form=form)
    loop = flat_loop(plant, wire(plant, cars))
    assert is_stable(loop) and np.abs(flat_C @ ct.dcgain(loop)[:10]).max() < 1e-9
    _, P, _ = ct.lqr(ct.ss(plant), np.eye(15), np.eye(5), integral_action=flat_C)
    for cost in (
        found.cost,
        cs.check_realization(cars).cost,
        cs.check_realization(cars, ct.ss(plant)).cost,
    ):
        assert cost == approx(np.trace(P[:10, :10]) / 5, rel=1e-8)
    given = {"disturbance": {1: np.ones((2, 200))}, "initial_state": {0: [1, 0]}}
    response = cs.spatial_response(cars, np.arange(200) * 0.5, **given)
    assert np.abs(response.by_site()[:, -1]).max() < 1e-6 < abs(response.by_site("x", 2)[1, -1])


@pytest.mark.parametrize("design", DESIGNS)
def test_bad_integral_action(design):
    for C, Q, cause in [
        (np.ones((1, 6)), 1, "outside band=1"),
        (np.zeros((1, 6)), 1, "row of zeros"),
        (np.eye(6), np.eye(6), "state and integral"),
    ]:
        with pytest.raises(ValueError, match=cause):
            design(chain(6), Q, 1, band=1, integral_action=C)


@pytest.mark.parametrize("design", [cs.banded_lqr, cs.localized_lqr])
def test_an_estimator_leaves_no_error_in_what_the_sensors_give(design):
    plant = cs.NetworkSystem(
        [[-1, 0], [1, -2]], [1, 0], [[0, 3]], state_sites=[0, 0], input_sites=[0]
    )
    estimator = cs.banded_lqe(plant, 1, 1, 1, band=0)
    K = cs.output_feedback(
        design(plant, 1, 1, band=0, integral_action=[[0, 1]]), estimator
    ).controller
    assert abs(ct.feedback(ct.ss(plant), ct.ss(K), sign=1).dcgain()) < 1e-9
    with pytest.warns(UserWarning, match="sensors"):
        cs.output_feedback(design(plant, 1, 1, band=0, integral_action=[[1, 0]]), estimator)
