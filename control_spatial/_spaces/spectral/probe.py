"""Apply a structured system at one frequency without building its flat matrices."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._numerics.arrays.stacks import Array
from ..lattices.kernel import symbols_at
from ..lattices.lattice import Lattice
from ..operators import Quadruple
from ..space import Operator, Space


class Probe:
    """A few directions in space, on which operators act as small matrices or on few vectors.

    They are wavenumbers on a lattice, and generic vectors on a graph.
    """

    def __init__(self, space: Space, size: int) -> None:
        generic = np.random.default_rng(0).uniform(-1, 1, (max(size, 8), 3))
        self._waves = None
        if isinstance(space, Lattice):
            periods = np.array([1009 if n == np.inf else n for n in space.shape])
            turns = np.resize(generic, (3, space.ndim))
            self._waves = 2 * np.pi * np.ceil(turns * periods / 2) / periods
        self.signal = generic[:size] + 0j if self._waves is None else np.eye(size) + 0j

    def matrix(self, operator: Operator) -> Any:
        return operator if self._waves is None else symbols_at(operator, self._waves)

    def response(self, system: Quadruple, point: complex) -> Array:
        """Return the answer of a system to `signal` at a complex frequency."""
        A, B, C, D = map(self.matrix, system)
        n = A.shape[-1]
        driven = B @ self.signal
        if n and self._waves is None:
            driven = splu(sparse.csc_array(point * sparse.eye_array(n) - A)).solve(driven)
        elif n:
            driven = np.linalg.solve(point * np.eye(n) - A, driven)
        return C @ driven + D @ self.signal
