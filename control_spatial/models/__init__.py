"""Ready-made plants from u to x, whose outputs carry their states' labels."""

from ._grids import power_grid, swing
from ._lattices import consensus, diffusion, platoon
from ._networks import finite_platoon, headway_platoon, heat_plate

__all__ = [
    "consensus",
    "diffusion",
    "finite_platoon",
    "headway_platoon",
    "heat_plate",
    "platoon",
    "power_grid",
    "swing",
]

for _name in __all__:
    globals()[_name].__module__ = __name__
