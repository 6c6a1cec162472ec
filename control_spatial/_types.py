"""Names for the kinds of argument that several public functions take."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike
from scipy import sparse

# A dense matrix in any form that NumPy reads, or a sparse one.
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
# The size of a ring or the sizes of a torus; ``np.inf`` makes an axis infinite.
SitesLike: TypeAlias = float | Sequence[float]
# A flat index, coordinates on a lattice, or the name of a node.
SiteLike: TypeAlias = int | Sequence[int] | Hashable
# Hops, or the hops for the states and for the inputs.
BandLike: TypeAlias = int | tuple[int, int]
Timebase: TypeAlias = float | bool | None


class NamedGraph(Protocol):
    """What is read from a NetworkX graph."""

    nodes: Iterable[Hashable]
    adj: Mapping[Hashable, Iterable[Hashable]]

    def is_directed(self) -> bool: ...


GraphLike: TypeAlias = MatrixLike | NamedGraph
