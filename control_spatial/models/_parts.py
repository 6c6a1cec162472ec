"""What the ready-made plants share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._arguments import real_array
from .._numerics.arrays.sparsity import Sparse
from .._numerics.arrays.stacks import Array
from .._spaces.space import OperatorLike

_System = TypeVar("_System")


def fully_measured(
    kind: Callable[..., _System], A: OperatorLike, B: OperatorLike, **kwargs: Any
) -> _System:
    shared = {"outputs": kwargs.get("states"), "output_prefix": kwargs.get("state_prefix", "x")}
    return kind(A, B, **{**shared, **kwargs})


def per_site(values: Any, name: str, count: int) -> Array:
    array = real_array(values, name).ravel()
    if array.size not in (1, count):
        raise ValueError(f"{name} has {array.size} entries; give one number, or {count}")
    if (array < 0).any():
        raise ValueError(f"{name} has a negative entry; use zero or more")
    return np.broadcast_to(array, count)


def from_triplets(shape: tuple[int, int], *entries: tuple[Array, Array, Array]) -> Sparse:
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)
