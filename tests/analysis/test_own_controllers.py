"""A user's own controller, laid designs, lost links and drift, against the flat loop."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg
from cases import chain, random_network, seeds, timebases
from hypothesis import given
from oracles import assert_same_system, flat_loop, hops, is_stable, total_cost, wire
from tuning_cases import seen, speed_grid

import control_spatial as cs


@given(seeds, timebases)
def test_any_gain_is_judged_like_its_flat_loop(seed, dt):
    rng = np.random.default_rng(seed)
    plant = random_network(rng, 4, dt, directed=True, idle=0)
    joined = hops(plant)[np.ix_(plant.input_sites, plant.state_sites)] < np.inf
    K = -(ct.dlqr if dt else ct.lqr)(
        plant.A, plant.B, np.eye(plant.nstates), np.eye(plant.ninputs)
    )[0]
    K = K * joined * rng.uniform(0.5, 1.2, K.shape)
    cars = pickle.loads(pickle.dumps(cs.structured_realization(K, plant=plant)))
    loop = flat_loop(plant, wire(plant, cars, plant.output_labels))
    np.testing.assert_allclose(loop.A, plant.A + plant.B @ K, atol=1e-12)
    check = cs.check_realization(cars)
    assert check.stable == is_stable(loop)
    assert check.cost == pytest.approx(total_cost(loop) / 4 if check.stable else np.inf)


def test_a_dynamic_controller_keeps_its_transfer_function():
    plant = cs.models.diffusion(5)
    K = cs.SpatiallyInvariantSystem({0: -2, 1: 0.3}, cs.Kernel({0: 1, -1: 0.5}), -1, -0.5, sites=5)
    cars = cs.structured_realization(K, plant=plant)
    assert_same_system(wire(plant, cars, plant.output_labels), ct.ss(K))
    assert cs.check_realization(cars).cost == pytest.approx(total_cost(flat_loop(plant, K)) / 5)
    assert cs.check_realization(cars.sample(1e-4)).cost == pytest.approx(
        cs.check_realization(cars).cost, rel=1e-3
    )


@pytest.mark.parametrize("gain", [0.3, 0.62])
def test_a_direct_term_on_a_late_message(gain):
    plant = cs.SpatiallyInvariantSystem(0.5, 1, sites=4, dt=1)
    cars = cs.structured_realization(cs.Kernel({1: -gain}), plant=plant)
    late = -gain * np.roll(np.eye(4), 1, axis=0)
    loop = flat_loop(plant, ct.ss(np.zeros((4, 4)), np.eye(4), late, 0, 1))
    check = cs.check_realization(cars, delay=1)
    assert check.decay == pytest.approx(-np.log(abs(loop.poles()).max()))
    assert check.cost == pytest.approx(total_cost(loop) / 4 if is_stable(loop) else np.inf)


def test_a_plant_with_a_direct_term():
    plant = cs.NetworkSystem([[1]], [[1]], [[1]], [[0.25]], state_sites=[0], input_sites=[0])
    check = cs.check_realization(cs.structured_realization(-4, plant=plant))
    assert check.decay == pytest.approx(-ct.feedback(ct.ss(plant), 4).poles()[0].real)


def test_the_sign_of_lqr_is_pointed_out():
    plant = cs.models.finite_platoon([1, 2])
    K = ct.lqr(plant, np.eye(4), np.eye(2))[0]
    with pytest.warns(UserWarning, match="opposite sign"):
        assert not cs.check_realization(cs.structured_realization(K, plant=plant)).stable


def test_a_lattice_design_is_laid_on_a_chain():
    design = cs.banded_lqr(cs.models.diffusion(dt=1e-1), 1, 1, band=2)
    plant = cs.NetworkSystem(
        chain(6).A, np.eye(6), state_sites=range(6), input_sites=range(6), dt=0.1
    )
    cars = cs.structured_realization(design, plant=plant)
    K = scipy.linalg.toeplitz([design.gain[m].item() for m in range(6)])
    np.testing.assert_allclose(wire(plant, cars).D, K, atol=1e-9)
    assert cs.check_realization(cars).cost == pytest.approx(
        total_cost(flat_loop(plant, wire(plant, cars))) / 6
    )


def test_a_design_with_integral_action_is_laid_on_a_patch():
    design = cs.banded_lqr(cs.models.diffusion((np.inf, np.inf)), 1, 1, band=1, integral_action=1)
    plate = cs.models.heat_plate((3, 4), spacing=1)
    cars = cs.structured_realization(design, plant=plate)
    loop = flat_loop(plate, wire(plate, cars))
    assert cs.check_realization(cars).stable and is_stable(loop) and len(cars.wiring) == 34
    assert abs(loop.dcgain()[:12]).max() < 1e-9


@pytest.mark.parametrize("plant", [chain(5), cs.models.diffusion(5, dt=0.2)], ids=["chain", "ring"])
def test_a_lost_message_reads_zero(plant):
    design = cs.banded_lqr(plant, 1, 1, band=1)
    K = wire(plant, cs.structured_realization(design)).D.copy()
    K[2, 1] = 0
    loop = flat_loop(plant, ct.ss([], [], [], K, plant.dt))
    assert cs.check_realization(design, lost=[(1, 2)]).cost == pytest.approx(total_cost(loop) / 5)
    times, start = np.arange(9) * plant.dt, np.arange(5.0)
    found = cs.spatial_response(design, times, initial_state=start, lost=[(1, 2)])
    np.testing.assert_allclose(
        found.states, ct.initial_response(loop, times, start).states, atol=1e-12
    )


def test_a_link_lost_on_the_infinite_line_is_lost_everywhere():
    plant = cs.models.diffusion()
    both = cs.structured_realization(cs.Kernel({0: -1, 1: 0.2, -1: 0.3}), plant=plant)
    one = cs.structured_realization(cs.Kernel({0: -1, -1: 0.3}), plant=plant)
    assert cs.check_realization(both, lost=[(-1, 0)]).cost == pytest.approx(
        cs.check_realization(one).cost
    )


def test_a_droop_drifts_in_the_common_angle():
    grid, loads = speed_grid()
    droop = cs.structured_realization(-1, plant=grid)
    weights = {"Q": seen(grid), "R": 1, "B1": loads}
    assert "drift alone" in str(cs.check_realization(droop, **weights))
    check = cs.check_realization(droop, **weights, drift=True)
    closed = grid.A - grid.B @ grid.C
    assert check.stable and check.drift == 1
    assert check.decay == pytest.approx(-np.sort(np.linalg.eigvals(closed).real)[-2])
    visible = ct.minreal(ct.ss(closed, loads, grid.C, 0), verbose=False)
    assert check.cost == pytest.approx(2 * total_cost(visible) / 39)


@pytest.mark.parametrize("sites", [2, 9, 5000, np.inf])
def test_consensus_drifts_in_its_mean(sites):
    # Each mode but the mean costs (l + l^2) / (2 l), where l is its value of the Laplacian.
    plant = cs.SpatiallyInvariantSystem(0, 1, cs.Kernel({0: 1, 1: -1}), sites=sites)
    agents = cs.structured_realization(cs.Kernel({0: -1, -1: 1}), plant=plant)
    check = cs.check_realization(agents, Q=cs.laplacian(), R=1, drift=True)
    assert check.stable and check.drift == 1 and check.cost == pytest.approx(1.5 - 0.5 / sites)


def test_a_mode_at_rest_that_the_cost_sees_is_no_drift():
    grid, _ = speed_grid()
    assert not cs.check_realization(cs.structured_realization(-1, plant=grid), drift=True).stable


def test_bad_controllers_and_links_are_refused():
    apart = cs.NetworkSystem(-np.eye(2), np.eye(2), state_sites=[0, 1], input_sites=[0, 1])
    with pytest.raises(ValueError, match="K"):
        cs.structured_realization(np.ones((2, 3)), plant=apart)
    with pytest.raises(ValueError, match="path"):
        cs.structured_realization(np.ones((2, 2)), plant=apart)
    with pytest.raises(ValueError, match="lost"):
        cs.check_realization(cs.banded_lqr(chain(5), 1, 1, band=1), lost=[(0, 4)])


@pytest.mark.parametrize("sites", [2, 5, (3, 3)])
@pytest.mark.parametrize("gain", [1e-3, 1, 1e3])
def test_the_decay_rate_where_a_whole_wavenumber_drifts(sites, gain):
    L = cs.laplacian(np.size(sites))
    agents = cs.structured_realization(
        -gain, plant=cs.SpatiallyInvariantSystem(0, 1, L, sites=sites)
    )
    found = cs.check_realization(agents, Q=L, R=1, drift=True)
    assert found.decay == pytest.approx(gain * np.linalg.eigvalsh(L.toarray(sites))[1])
