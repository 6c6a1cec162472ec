"""The finite model-matching problem that one site's disturbance poses."""

import control as ct
import numpy as np
import scipy.linalg
from scipy import sparse

from .._arguments import count, shared_timebase, state_space
from .._limits import require_dense
from .._numerics.arrays import sparsity
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array, Matrices
from .._spaces.graph import Graph
from .._spaces.lattices.column import Column, find_column
from .._spaces.lattices.grid import find_offsets
from .._spaces.lattices.lattice import Lattice, sites_within
from .._spaces.operators import Quadruple, gram, part
from .._spaces.space import Operator
from .._systems.banded import BandedTF
from .._systems.model import Model, lattice_model
from .._systems.network import graph_of
from .._types import SiteLike
from .._windows.optima.on_network import tied_sites


def pose(
    plant: Model, loop: Quadruple, B1: Operator, band: int | None, site: SiteLike
) -> tuple[Matrices, Matrices, Matrices]:
    """Return H, U and V. `loop` maps the disturbed states, then the output of theta, to z."""
    space = plant.space
    if band is None:
        raise TypeError("band is missing; pass the band of theta")
    hops = count(band, "band")
    B1 = space.wrapped(B1)
    if B1.band if space.invariant else tied_sites(gram(B1, "B1"), plant.states).nnz:
        raise ValueError(
            "B1 ties sites together, so the cost does not have the form H + U theta V with "
            "finitely many blocks; use localized_h2syn"
        )
    if isinstance(space, Lattice):
        H, U = _on_lattice(plant, space, loop, hops)
        V = B1[0]
    else:
        if site is None and space.count > 1:
            raise TypeError("site is missing; on a network each site poses its own problem")
        H, U, V = _on_graph(
            plant, graph_of(space), loop, B1, hops, space.cell(space.locate(site or 0))
        )
    constant = Matrices(np.zeros((0, 0)), np.zeros((0, V.shape[1])), np.zeros((len(V), 0)), V)
    return H._replace(B=H.B @ V, D=H.D @ V), U, constant


def unstack(plant: Model, theta: ct.LTI) -> BandedTF:
    lattice = plant.space
    system = state_space(theta, "theta")
    if not isinstance(lattice, Lattice):
        raise TypeError("unstack needs a plant on a lattice; on a network pass theta as a dict")
    dt = shared_timebase(system.dt, plant.dt, "theta and the plant")
    n, m = plant.operators.B.shape
    for hops in range(system.noutputs):
        offsets = sites_within(lattice, hops, m)
        if len(offsets) * m >= system.noutputs:
            break
    if system.noutputs == 0 or (system.noutputs, system.ninputs) != (len(offsets) * m, n):
        raise ValueError(
            f"theta has shape {system.D.shape}, which fits no band; stack one block of {m} by {n} "
            "for each offset, as model_matching does"
        )
    operators = Column(offsets, Matrices(system.A, system.B, system.C, system.D)).operators()
    return BandedTF(lattice_model(lattice, operators, dt))


def _on_lattice(
    plant: Model, lattice: Lattice, loop: Quadruple, hops: int
) -> tuple[Matrices, Matrices]:
    column = find_column(loop.wrapped(lattice), lattice)
    if column is None:
        raise ValueError(
            "phi_x has no finite band under this gain, so the problem is not finite; use "
            "gain='invert', localized_h2syn, or NetworkSystem(sys) on a ring"
        )
    n, m = plant.operators.B.shape
    A, B, _, _ = column.system
    C, D = column.blocks()
    shifts = sites_within(lattice, hops, max(n, m))
    reached = lattice.wrap(shifts[:, None] + column.offsets)
    outputs = np.unique(reached.reshape(-1, lattice.ndim), axis=0)

    def placed(blocks: Array, offsets: Array) -> Array:
        table = np.zeros((len(outputs), *blocks.shape[1:]))
        table[find_offsets(outputs, offsets)] = blocks
        return table.reshape(len(outputs) * blocks.shape[1], blocks.shape[2])

    H = Matrices(A, B[:, :n], placed(C, column.offsets), placed(D[..., :n], column.offsets))
    copies = (scipy.linalg.block_diag(*[matrix] * len(shifts)) for matrix in (A, B[:, n:]))
    answers = (np.hstack([placed(blocks, at) for at in reached]) for blocks in (C, D[..., n:]))
    return H, Matrices(*copies, *answers)


def _on_graph(
    plant: Model, graph: Graph, loop: Quadruple, B1: Sparse, hops: int, site: int
) -> tuple[Matrices, Matrices, Array]:
    own = plant.states.at(site)
    inputs = np.sort((graph.windows(np.array([site]), hops) @ plant.inputs.by_site).indices)
    columns = np.append(own, plant.states.size + inputs)
    A, B, C, D = map(sparse.csr_array, loop)
    B, D = (part(matrix, slice(None), columns) for matrix in (B, D))
    moved = sparsity.reachable_from(sparse.csr_array(A.T), B.nonzero()[0])
    require_dense(len(moved), "the model-matching problem", "use a gain that uncouples the sites")
    C = part(C, slice(None), moved)
    seen = np.union1d(C.nonzero()[0], D.nonzero()[0])
    A, B, C, D = (M.toarray() for M in (part(A, moved, moved), B[moved], C[seen], D[seen]))
    V = part(B1, own, slice(None))
    n = len(own)
    V = V[:, np.unique(V.indices)].toarray() if V.nnz else np.zeros((n, 1))
    return Matrices(A, B[:, :n], C, D[:, :n]), Matrices(A, B[:, n:], C, D[:, n:]), V
