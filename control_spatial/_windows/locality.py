"""How far a disturbance may travel, and how long messages take."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._limits import DELAY_STEPS
from .._numerics.paths import path_lengths
from .._numerics.sparsity import Sparse
from .._numerics.stacks import Array
from .._spaces.space import Space
from .._storage import stored
from .._systems.network import graph_of

# A product such as (2 / 3) * 3 must not round up to the next whole step.
_WHOLE = 1e-9


@stored("delay")
@dataclass(frozen=True, eq=False)
class Delay:
    """Sampling periods for each hop, or a sparse matrix of them for each link of a graph."""

    periods: float | Sparse

    def steps(self, space: Space, receivers: Array, senders: Array, offsets: Array) -> Array:
        """Return the whole steps that a message takes between each pair of cells."""
        if isinstance(self.periods, float):
            times = self.periods * space.hops(receivers, senders, offsets)
        else:
            tells = graph_of(space).tells
            links = tells.tocoo()
            lengths = self.periods[links.col, links.row] if links.nnz else np.zeros(0)
            times = path_lengths(tells, lengths, senders, receivers)
        if np.isinf(times).any():
            raise ValueError(
                "delay cannot be applied, as a message has no path in the graph; add its link"
            )
        if (longest := times.max(initial=0)) > DELAY_STEPS + _WHOLE:
            raise ValueError(
                f"delay makes a message take {np.ceil(longest):,.0f} steps, and the limit is "
                f"{DELAY_STEPS}; sample more slowly, or narrow the band"
            )
        return np.ceil(times - _WHOLE).astype(int)


@stored("locality")
class Locality(NamedTuple):
    """The hops for the states and for the inputs, and the delay of messages."""

    states: int
    inputs: int
    delay: Delay | None = None

    @property
    def band(self) -> tuple[int, int]:
        return self.states, self.inputs
