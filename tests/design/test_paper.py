"""Each place where the manual says that our numbers differ from the printed paper."""

import control as ct
import numpy as np
import pytest
from cases import FORCE, platoon_weight
from oracles import POINTS, exactly, response

import control_spatial as cs

A, B, ROOT2 = np.sqrt(2 - np.sqrt(2)), np.sqrt(2 + np.sqrt(2)), np.sqrt(2)
g = 2.5


def local_design(band):
    return cs.localized_lqr(cs.models.consensus(), cs.laplacian(), g**2, band=band)


def test_table_one_prints_half_the_cost():
    N, r1, r2 = 21, np.sqrt(2 - np.sqrt(3)), np.sqrt(2 + np.sqrt(3))
    local = cs.band_sweep(cs.models.consensus(N), cs.laplacian(), 1, bands=[1, 2])
    assert local.costs / 2 == exactly([(A + B) / 4, (r1 + ROOT2 + r2) / 6])
    floor = cs.centralized_cost(cs.models.consensus(), cs.laplacian(), 1)
    assert floor == exactly(4 / np.pi) and floor > (A + B) / 4
    average = cs.band_sweep(cs.models.consensus(N), cs.deviation_from_average(N), 1, bands=[1, 2])
    wanted = [1 / 3 + np.sqrt(1 - 3 / N) / 6, 2 / 5 + np.sqrt(1 - 5 / N) / 10]
    assert average.costs / 2 == exactly(wanted)


def test_norm_per_site_has_one_over_N_and_one_over_two_pi():
    system = cs.SpatiallyInvariantSystem(-1 - cs.laplacian(), 1, sites=6)
    assert cs.h2_per_site(system) ** 2 == exactly(ct.norm(ct.ss(system), 2) ** 2 / 6)
    assert cs.h2_per_site(system.with_sites(np.inf)) ** 2 == exactly(1 / (2 * np.sqrt(5)))


@pytest.mark.parametrize("s", POINTS)
def test_theta_for_local_error_is_the_negative_of_the_printed_one(s):
    d = (A + g * s) * (B + g * s)
    printed = [
        (2 * ROOT2 - 2 * g**2 * s + g * (s - 1) * (A + B)) / (2 * d),
        g * (A - B) * (s + 1) / (2 * ROOT2 * d),
    ]
    assert [-local_design(1).theta.kernel[m](s) for m in (0, 1)] == exactly(printed)
    f1, f0, f2 = ((g - r) / (r + g * s) for r in np.sqrt(2 + np.sqrt(3) * np.array([-1, 0, 1])))
    printed = [-(f1 + f0 + f2) / 3, -(f1 - f2) / (2 * np.sqrt(3)), (2 * f0 - f1 - f2) / 6]
    assert [-local_design(2).theta.kernel[m](s) for m in (0, 1, 2)] == exactly(printed)


@pytest.mark.parametrize("s", POINTS)
def test_closed_loops_for_local_error(s):
    design, d = local_design(1), (A + g * s) * (B + g * s)
    found = [loop.kernel[m](s) for loop in (design.phi_x, design.phi_u) for m in (0, 1)]
    beside = g * (B - A) / (2 * ROOT2 * d)
    own = g * (2 * g * s + A + B) / (2 * d), -(g * s * (A + B) + 2 * ROOT2) / (2 * d)
    assert found == exactly([own[0], beside, own[1], s * beside])
    assert design.phi_x.kernel[-1](s) == exactly(beside) and design.phi_x.kernel[2](s) == 0
    printed = [
        (4 * ROOT2 + g * (A + B) * (3 * s - 1) + 2 * g**2 * s * (s - 1)) / (4 * (s + 1) * d),
        -beside,
        -((A + B) * g * s * (s + 3) + 4 * ROOT2 + 2 * (g * s) ** 2 + 2 * ROOT2 * s)
        / (4 * (s + 1) * d),
        (2 * ROOT2 + (A + B) * g * s) / (2 * d),
    ]
    assert np.abs(np.subtract(found, printed)).min() > 1e-3


@pytest.mark.parametrize("M", [1, 2])
def test_theta_for_deviation_from_average(M):
    N, n = 15, 2 * M + 1
    C = cs.deviation_from_average(N)
    theta = cs.localized_lqr(cs.models.consensus(N), C.T @ C, g**2, band=M).theta
    assert theta.band == M
    for s in POINTS:
        slow, fast = ((g - r) / (r + g * s) for r in (np.sqrt(1 - n / N), 1))
        for m in range(-M, M + 1):
            assert theta.kernel[m](s) == exactly((slow - fast) / n + fast * (m == 0))


def test_sign_of_the_feedback_filter():
    plant = cs.SpatiallyInvariantSystem(0.7, 2, sites=5)
    design, s, p = cs.localized_lqr(plant, 1 + cs.laplacian(), 1, band=1), 1 + 2j, 3
    x, u, one = response(design.phi_x, s), response(design.phi_u, s), np.eye(5)
    wanted = -(plant.A + p * one) @ x - plant.B @ u
    np.testing.assert_allclose(one - (s + p) * x, wanted, atol=1e-12)


def test_printed_realization_is_unstable_and_ours_is_smaller():
    first = [-(g + A + B) / g, (A + B) / g + ROOT2 / g**2, ROOT2 / g**2]
    assert np.linalg.eigvals(np.column_stack([first, np.eye(3, 2)])).real.max() > 0
    report = cs.check_realization(local_design(1))
    assert report.stable and report.states == 2


@pytest.mark.parametrize(
    ("plant", "Q", "B1", "power"),
    [
        (cs.models.consensus(), cs.laplacian(), 1, 2),
        (cs.models.platoon(), platoon_weight(), FORCE, 1.5),
    ],
)
def test_excess_cost_falls_as_a_power_of_the_band(plant, Q, B1, power):
    sweep = cs.band_sweep(plant, Q, 9, bands=[49, 99, 199], B1=B1)
    excess = sweep.costs - sweep.centralized
    assert np.log2(excess[:-1] / excess[1:]) == pytest.approx([power, power], abs=0.01)
