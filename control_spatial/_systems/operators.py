"""What kernels and sparse matrices have in common, so that one formula serves both."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._arguments import is_scalar, is_table, number, require_shape, sparse_matrix
from .._limits import require_dense
from .._numerics import sparsity
from .._numerics.sparsity import Sparse
from .._numerics.stacks import EPS, Array, Matrices, regular_inverse, snap
from . import convolution
from .kernel import Kernel, as_kernel, make_kernel, pointwise
from .lattice import Lattice
from .signals import Space

Operator = Any  # a Kernel on a lattice, a sparse array on a graph


class Operators(NamedTuple):
    """The four operators of a state-space system."""

    A: Operator
    B: Operator
    C: Operator
    D: Operator

    def wrapped(self, space: Space) -> "Operators":
        """Return the operators with offsets that coincide on a ring added up."""
        return Operators(*(wrapped(operator, space) for operator in self))


def identity(space: Space, rows: int, columns: int | None = None) -> Operator:
    if isinstance(space, Lattice):
        return pointwise(np.eye(rows, columns))
    return sparse.eye_array(rows, columns, format="csr")


def zeros(space: Space, rows: int, columns: int) -> Operator:
    if isinstance(space, Lattice):
        return pointwise(np.zeros((rows, columns)))
    return sparse.csr_array((rows, columns))


def static(space: Space, D: Operator) -> Operators:
    outputs, inputs = D.shape
    return Operators(zeros(space, 0, 0), zeros(space, 0, inputs), zeros(space, outputs, 0), D)


def from_dense(space: Space, matrix: Array) -> Operator:
    return pointwise(matrix) if isinstance(space, Lattice) else sparse.csr_array(matrix)


def from_diagonal(space: Space, values: Array) -> Operator:
    if isinstance(space, Lattice):
        return pointwise(np.diag(values))
    places = np.arange(len(values) + 1)
    return sparse.csr_array((values, places[:-1], places), shape=(len(values),) * 2)


def main_diagonal(operator: Operator) -> Array:
    if isinstance(operator, Kernel):
        offsets, blocks = operator._taps
        return np.diag(blocks[~offsets.any(axis=1)].sum(axis=0))
    return operator.diagonal() if min(operator.shape) else np.zeros(0)


def row_sums(operator: Operator) -> Array:
    """Return the sum of the absolute entries in each row."""
    if isinstance(operator, Kernel):
        return np.abs(entries(operator)).sum(axis=(0, 2))
    return abs(operator) @ np.ones(operator.shape[1])


def entries(operator: Operator) -> Array:
    return operator._taps.blocks if isinstance(operator, Kernel) else operator.data


def is_zero(operator: Operator) -> bool:
    return not entries(operator).any()


def peak(operator: Operator) -> float:
    return float(np.abs(entries(operator)).max(initial=0.0))


def close_with_gain(A: Operator, B: Operator, G: Operator) -> Operator:
    """Return ``A + B G``, with exact zeros where the gain cancels a coupling."""
    total = A + B @ G
    if not isinstance(total, Kernel):
        noise = 64 * EPS * (abs(B) @ abs(G))
        return sparse.csr_array(total.multiply(abs(total) > noise))
    left, right = (make_kernel(K._taps.offsets, np.abs(entries(K)), K._ring) for K in (B, G))
    terms = left @ right
    offsets = total._taps.offsets_in(max(1, total._ndim, terms._ndim))
    noise = 64 * EPS * convolution.blocks_at(terms._taps, offsets)
    return make_kernel(offsets, snap(entries(total), noise), total._ring)


def part(operator: Operator, rows: Any, columns: Any) -> Operator:
    if isinstance(operator, Kernel):
        return operator._part(rows, columns)
    return sparse.csr_array(operator)[rows][:, columns]


def block(rows: Sequence[Sequence[Operator]]) -> Operator:
    """Assemble a block operator."""
    if not isinstance(rows[0][0], Kernel):
        stacked = [sparse.hstack([sparse.csr_array(item) for item in row], "csr") for row in rows]
        return sparse.csr_array(sparse.vstack(stacked, "csr"))
    items = [item for row in rows for item in row]
    ndim = max(item._ndim for item in items)
    tops = np.cumsum([0, *(row[0].shape[0] for row in rows)])
    lefts = np.cumsum([0, *(item.shape[1] for item in rows[0])])
    firsts = np.cumsum([0, *(len(entries(item)) for item in items)])
    blocks = np.zeros((firsts[-1], tops[-1], lefts[-1]))
    for k, item in enumerate(items):
        i, j = divmod(k, len(rows[0]))
        place = slice(*firsts[k : k + 2]), slice(*tops[i : i + 2]), slice(*lefts[j : j + 2])
        blocks[place] = entries(item)
    offsets = np.concatenate([item._taps.offsets_in(ndim) for item in items])
    return make_kernel(offsets, blocks, next((item._ring for item in items if item._ring), None))


def block_diagonal(space: Space, first: Operator, second: Operator) -> Operator:
    (p, n), (q, k) = first.shape, second.shape
    return block([[first, zeros(space, p, k)], [zeros(space, q, n), second]])


def placed_sum(
    terms: Iterable[tuple[Matrices, Array, Array]], shape: tuple[int, int]
) -> tuple[Operators, list[int]]:
    """Add dense systems, each with the outputs and the inputs that it joins, into a sparse one.

    Also return the order of each. Their states follow one another.
    """
    A, B, C, D, orders, total = [], [], [], [], [], 0
    for system, outputs, inputs in terms:
        own = total + np.arange(len(system.A))
        A.append((system.A, own, own))
        B.append((system.B, own, inputs))
        C.append((system.C, outputs, own))
        D.append((system.D, outputs, inputs))
        orders.append(len(own))
        total += len(own)
    shapes = (total, total), (total, shape[1]), (shape[0], total), shape
    return Operators(*map(sparsity.scatter, (A, B, C, D), shapes)), orders


def flatten(operator: Operator, space: Space) -> Sparse:
    if isinstance(space, Lattice):
        return operator.tosparse(space.shape)
    return sparse.csr_array(operator)


def wrapped(operator: Operator, space: Space, name: str = "the operator") -> Operator:
    return operator._on(space, name) if isinstance(space, Lattice) else operator


def read_operator(
    value: Any, name: str, space: Space, shape: tuple[int | None, int | None], why: str
) -> Operator:
    """Read a user's operator, where a number is that multiple of the identity."""
    rows, columns = shape
    if is_scalar(value):
        factor = number(value, name)
        height, width = rows if rows is not None else columns, columns
        if factor and width not in (None, height):
            raise ValueError(
                f"{name} is a number, which means a multiple of the identity, but it must have "
                f"shape {shape}: {why}"
            )
        return identity(space, 1 if height is None else height, width) * factor
    if isinstance(space, Lattice):
        operator = as_kernel(value, name, rows)
        operator._on(space, name)
        why += ", at one site (couple sites with a Kernel)"
    elif isinstance(value, Kernel) or is_table(value):
        raise TypeError(f"{name} is a kernel, but the system is a network; pass a matrix")
    else:
        operator = sparse_matrix(value, name, rows)
    if 0 in operator.shape and 0 in shape:
        return zeros(space, *(size or 0 for size in shape))
    require_shape(operator.shape, shape, name, why)
    return operator


def read_operators(A: Any, B: Any, C: Any, D: Any, space: Space) -> Operators:
    """Read a user's four operators. C defaults to the identity and D to zero."""
    if B is None:
        raise TypeError("B is missing; pass A and B, or a single python-control system")
    if isinstance(A, list | tuple | np.ndarray) and np.size(np.array(A, dtype=object)) == 0:
        return static(space, read_operator(D, "D", space, (None, None), ""))
    A = read_operator(A, "A", space, (None, None), "")
    n = A.shape[0]
    if A.shape[1] != n:
        raise ValueError(f"A has shape {A.shape}; make it square, with a row for each state")
    B = read_operator(B, "B", space, (n, None), "one row for each state")
    C = read_operator(1 if C is None else C, "C", space, (None, n), "one column for each state")
    shape = C.shape[0], B.shape[1]
    if D is None:
        return Operators(A, B, C, zeros(space, *shape))
    return Operators(A, B, C, read_operator(D, "D", space, shape, "outputs by inputs"))


def invert(operator: Operator, space: Space) -> Operator | None:
    """Return the inverse, or None if it does not exist or is no kernel with a finite band."""
    if operator.shape[0] != operator.shape[1]:
        return None
    if isinstance(space, Lattice):
        return _invert_kernel(operator, space)
    matrix, pieces = sparse.csr_array(operator), []
    for members in sparsity.components(matrix):
        require_dense(members.shape[1], "an inverse", "couple fewer signals")
        if (inverses := regular_inverse(sparsity.cut(matrix, members, members))) is None:
            return None
        pieces.append((inverses, members, members))
    return sparsity.scatter(pieces, matrix.shape)


def _invert_kernel(kernel: Kernel, lattice: Lattice) -> Kernel | None:
    size = kernel.shape[0]
    if size == 0:
        return kernel
    # An inverse with a finite band has at most `size` times the band of the kernel.
    reach = size * kernel.band
    if not kernel._ring and (4 * reach + 3) ** lattice.ndim <= 2**18:
        ring = Lattice((4 * reach + 3,) * lattice.ndim)
        if (candidate := _inverse_taps(kernel, ring)) is not None:
            offsets, blocks = candidate
            small = np.abs(blocks) <= 1e-13 * np.abs(blocks).max(axis=0)
            near = np.abs(offsets).sum(axis=1) <= reach
            if small[~near].all():
                inverse = make_kernel(offsets[near], (blocks * ~small)[near])
                if peak(kernel @ inverse - 1) <= 1e-12 * peak(kernel) * peak(inverse):
                    return inverse
    if lattice.finite and (taps := _inverse_taps(kernel, lattice)) is not None:
        return make_kernel(*taps, lattice)
    return None


def _inverse_taps(kernel: Kernel, ring: Lattice) -> tuple[Array, Array] | None:
    inverses = regular_inverse(convolution.spectrum(kernel._taps, ring))
    return None if inverses is None else convolution.from_spectrum(inverses, ring)
