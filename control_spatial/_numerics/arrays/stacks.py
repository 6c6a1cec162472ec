"""Linear algebra on stacks of matrices, whose last two axes are the rows and columns."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Real, complex, integer or boolean: NumPy does not carry the kind through arithmetic.
Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)


class Matrices(NamedTuple):
    """The dense matrices of a state-space system, or of a stack of them."""

    A: Array
    B: Array
    C: Array
    D: Array

    def transposed(self) -> "Matrices":
        return Matrices(transpose(self.A), transpose(self.C), transpose(self.B), transpose(self.D))


def transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def symmetrize(stack: Array) -> Array:
    return (stack + transpose(stack)) / 2


def diagonal(stack: Array) -> Array:
    """Return a view of the diagonals, writable if the stack is."""
    return np.einsum("...ii->...i", stack)


def add_diagonal(stack: Array, values: Array | float) -> Array:
    result = stack.copy()
    diagonal(result)[...] += values
    return result


def largest(stack: Array) -> Array:
    """Return each matrix's largest absolute entry."""
    return np.abs(stack).max(axis=(-2, -1), initial=0.0)


def occupied(array: Array, axis: int | tuple[int, ...]) -> Array:
    """Say where an array has a nonzero entry along `axis`."""
    return np.asarray(array.any(axis=axis))


def inverse(stack: Array) -> Array:
    """Invert each matrix; a singular one gives NaN and leaves the others alone."""
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(stack)[0] == 0)[..., None, None]
        result = np.linalg.inv(np.where(singular, np.eye(stack.shape[-1]), stack))
        return np.where(singular, np.nan, result)


def regular_inverse(stack: Array) -> Array | None:
    """Invert each matrix, or return None if round-off could make one singular."""
    inverses = inverse(stack)
    if not np.isfinite(inverses).all():
        return None
    # This condition number does not change when rows or columns are rescaled.
    condition = (np.abs(inverses) * np.abs(transpose(stack))).sum(axis=(-2, -1))
    return inverses if (condition < 1e13).all() else None


def realify(stack: Array) -> Array:
    """Return the real matrices that act on (real part, imaginary part) as the complex ones do."""
    return np.block([[stack.real, -stack.imag], [stack.imag, stack.real]])


def snap(values: Array, noise: Array | float) -> Array:
    """Set to zero whatever is no larger than its round-off."""
    return np.where(np.abs(values) <= noise, 0.0, values)


def groups(keys: Array) -> Iterator[Array]:
    """Yield the positions of each distinct key (or row of keys), in increasing order."""
    if len(keys) == 0:
        return
    columns = keys.reshape(len(keys), -1).T
    order = np.lexsort(columns[::-1])
    changes = np.diff(columns[:, order]).any(axis=0)
    yield from np.split(order, np.flatnonzero(changes) + 1)


def slices(count: int, entries_each: int, entries: int = 2**20) -> Iterator[slice]:
    """Cut a stack of `count` matrices into runs that hold about `entries` numbers."""
    length = max(1, entries // max(1, entries_each))
    for first in range(0, count, length):
        yield slice(first, min(first + length, count))


def unique_rows(table: Array) -> Array:
    """Return the distinct rows of integers in order; `np.unique` is many times slower at it."""
    table = table[np.lexsort(table.T[::-1])]
    return table[np.append(True, np.diff(table, axis=0).any(axis=1))[: len(table)]]


def complexify(stack: Array) -> Array:
    """Return the complex part of real forms, which undoes `realify`."""
    (a, b), (c, d) = (np.split(half, 2, axis=-1) for half in np.split(stack, 2, axis=-2))
    return (a + d) / 2 + 1j * (c - b) / 2


def adjoint(stack: Array) -> Array:
    return transpose(stack).conj()
