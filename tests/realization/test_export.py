import ctypes
import json

import networkx as nx
import numpy as np
import pytest
import scipy.io
from cases import chain, platoon_design
from compiled import compile_export, run_export

import control_spatial as cs

ODD = ['a"b\\', "*/ ??/ $x %s", "two\nlines ", "скорость 速度 🚗", "x[0]"]


def odd_cars():
    plant = cs.models.finite_platoon([1, 2, 3], graph=nx.path_graph(ODD[:3]), states=[*ODD, "z"])
    return cs.structured_realization(
        cs.localized_lqr(plant, np.eye(6) + 1, 1, band=1), form="column"
    )


@pytest.mark.parametrize("form", ["row", "column"])
@pytest.mark.parametrize(
    "plant", [chain(7, 2), cs.models.diffusion((3, 4), dt=0.1)], ids=["chain", "torus"]
)
def test_compiled_c_matches_the_simulation(plant, form, tmp_path):
    cars = cs.structured_realization(cs.localized_lqr(plant, 1, 1, band=2), form=form)
    start = np.cos(np.arange(plant.nstates))
    wanted = cs.spatial_response(cars, np.arange(30) * plant.dt, initial_state=start).states
    np.testing.assert_allclose(run_export(cars, tmp_path, plant, start, 30), wanted, atol=1e-13)


def test_numbers_and_labels_survive(tmp_path):
    cars = odd_cars().sample(0.1)
    cars.export(tmp_path / "k.json"), cars.export(str(tmp_path / "k.mat"))
    text, mat = json.loads((tmp_path / "k.json").read_text()), scipy.io.loadmat(tmp_path / "k.mat")
    assert text["dt"] == mat["dt"].item() == 0.1 and text["sites"][1]["node"] == ODD[1]
    assert [tuple(row["signals"]) for row in text["wiring"]] == [
        link.signals for link in cars.wiring
    ]
    library = compile_export(cars, tmp_path)
    for n, car in enumerate(cars):
        for name in "ABCD":
            assert np.array_equal(text["sites"][n][name], getattr(car, name))
            assert np.array_equal(mat["sites"][0, n][name], getattr(car, name))
        compiled = (ctypes.c_char_p * car.ninputs).in_dll(library, f"cars_site{n}_inputs")
        assert (
            [label.decode() for label in compiled] == car.input_labels == text["sites"][n]["inputs"]
        )
        assert [label.item() for label in mat["sites"][0, n]["inputs"].ravel()] == car.input_labels


def test_an_infinite_lattice_exports_one_site_with_offsets(tmp_path):
    cars = cs.structured_realization(platoon_design(np.inf, 1)).sample(0.1)
    cars.export(tmp_path / "k.json")
    text = json.loads((tmp_path / "k.json").read_text())
    assert len(text["sites"]) == 1 and [row["offset"] for row in text["wiring"]] == [-1, 1]
    assert list((ctypes.c_long * 4).in_dll(compile_export(cars, tmp_path), "cars_offsets")) == [
        -1,
        -1,
        1,
        1,
    ]


def test_a_failed_export_leaves_the_file(tmp_path):
    (path := tmp_path / "k.c").write_text("kept")
    with pytest.raises(ValueError, match=r"sample\(Ts\)"):
        odd_cars().export(path)
    with pytest.raises(ValueError, match="end it in"):
        odd_cars().export(tmp_path / "k.txt")
    assert path.read_text() == "kept" and list(tmp_path.iterdir()) == [path]
