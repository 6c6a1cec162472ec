"""Cases as MATPOWER and pandapower save them give the grid of the clean case."""

import numpy as np
import pytest
import scipy.io
from pypower.case9 import case9

import control_spatial as cs


def assert_same_grid(case, clean):
    first, second = cs.models.power_grid(case), cs.models.power_grid(clean)
    np.testing.assert_allclose(np.hstack([first.A, first.B]), np.hstack([second.A, second.B]))


@pytest.mark.parametrize(
    "options", [{}, {"squeeze_me": True}, {"struct_as_record": False}, {"simplify_cells": True}]
)
def test_a_mat_file_and_its_struct(options, tmp_path):
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": case9()})
    loaded = scipy.io.loadmat(tmp_path / "case.mat", **options)
    assert_same_grid(loaded, case9())
    assert_same_grid(loaded["mpc"], case9())


def as_pandapower(case):
    """Buses count from 0, the branches are complex, and the slack's rating is 1e9."""
    tables = {name: case[name].astype(float) for name in ("bus", "gen", "branch")}
    tables["bus"][:, 0] -= 1
    tables["gen"][:, 0] -= 1
    tables["gen"][0, 8] = 1e9
    tables["branch"][:, :2] -= 1
    tables["branch"] = tables["branch"] - 0.001j * np.eye(1, tables["branch"].shape[1], 4)
    return {"baseMVA": case["baseMVA"], **tables}


@pytest.mark.filterwarnings("error")
def test_a_pandapower_case_goes_to_checked_subcontrollers():
    clean = case9()
    clean["gen"] = clean["gen"].astype(float)
    clean["gen"][0, 8] = np.inf
    assert_same_grid(as_pandapower(case9()), clean)
    design = cs.banded_lqr(cs.models.power_grid(as_pandapower(case9())), 1, 1, band=2)
    check = cs.check_realization(cs.structured_realization(design).sample(1e-3))
    assert check.stable and check.cost == pytest.approx(design.cost, rel=0.02)


def test_a_dispatchable_load_is_no_generator():
    case = case9()
    load = case["gen"][0].copy()
    load[[0, 1, 8, 9]] = 5, -90, 0, -90
    assert_same_grid({**case, "gen": np.vstack([case["gen"], load])}, case9())
