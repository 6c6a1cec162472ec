"""The order of the gallery: the end-to-end jobs, other uses, and then the paper."""

from pathlib import Path

ORDER = [
    "headway_platoon",
    "power_grid",
    "radar_platoon",
    "peak_input",
    "mixed_platoon",
    "nonlinear_platoon",
    "lattice_2d",
    "platoon",
    "consensus",
    "tune_theta",
]


def position(filename):
    return ORDER.index(Path(filename).stem)
