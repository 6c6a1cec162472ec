"""Advance a large, stiff loop over one step, in a time that its fast poles hardly change."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.special import factorial

from ..arrays.balancing import balanced
from ..arrays.sparsity import Sparse, growth_bound
from ..arrays.stacks import Array
from .pade import DEGREE, PadePieces
from .white_noise import legendre_powers

# The most of ``|A| t`` on the last piece of a step with noise.
_LAST_REACH = 6


class StiffStep:
    """A step of ``dz/dt = A z + f``, which follows only the poles that are excited.

    Its approximant vanishes at infinity, as the exponential does.
    """

    def __init__(self, A: Sparse, length: float) -> None:
        self._pieces = PadePieces(A, length, DEGREE - 1)

    def __call__(self, z: Array, forcing: tuple[Array, Array] | None) -> Array:
        first, last = forcing or (0 * z, 0 * z)
        [(_, z)] = deque(self._pieces.resolved(z, first, last, 0), maxlen=1)
        return z


class NoisyStiffStep:
    """A step of ``dz/dt = A z + f + N e``, on pieces that shrink towards its end.

    The noise of a piece matters only along the poles that outlast the rest of the step. So the
    pieces that resolve the free motion from a random start, in reverse, resolve the noise.

    The approximant R is all-pass, and on each piece the noise is a polynomial with as many terms as
    R has poles. If ``A X + X A' + N N' = 0``, the piece then adds the covariance ``X - R X R'``. So
    the stationary covariance is exact, and no light damping is changed.
    """

    def __init__(self, A: Sparse, length: float, N: Sparse, generator: np.random.Generator) -> None:
        scaled, self._unit = balanced(A, False)
        self._pieces = PadePieces(scaled, length, DEGREE)
        self._deepest = max(0, math.ceil(math.log2(growth_bound(A) * length / _LAST_REACH)))
        self._length = length
        self._N = sparse.csr_array(sparse.diags_array(1 / self._unit) @ N)
        self._generator = generator
        self._depths: list[int] = []
        # The Laplace transform of t^k is k! / p^(k + 1).
        k = np.arange(DEGREE)
        transforms = factorial(k) / self._pieces.poles[:, None] ** (k + 1)
        self._legendre = transforms @ legendre_powers(DEGREE)

    @property
    def entries(self) -> int:
        """The entries of the factors that one piece reads."""
        return sum(factors.nnz for factors in self._pieces.factors(self._deepest))

    def planned(self, most: int) -> bool:
        """Choose the pieces, and say whether `most` of them are enough."""
        self._depths = list(islice(self._free_motion(), most + 1))[::-1]
        return len(self._depths) <= most

    def _free_motion(self) -> Iterator[int]:
        z = np.random.default_rng(0).standard_normal(len(self._unit))
        # No piece is longer than the time before it, so that none leaps over a fast pole.
        for depth in (self._deepest, *range(self._deepest, 0, -1)):
            for piece in self._pieces.resolved(z, 0 * z, 0 * z, depth):
                yield piece[0]
            z = piece[1]

    def __call__(self, z: Array, forcing: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """Return the state, and the mean of e."""
        z = z / self._unit
        mean = np.zeros(self._N.shape[1])
        done = 0.0
        for depth in self._depths:
            share = 0.5**depth
            draws = self._generator.standard_normal((len(mean), DEGREE))
            draws /= np.sqrt(share * self._length)
            mean += share * draws[:, 0]
            g = self._legendre @ (self._N @ draws).T
            if forcing is not None:
                rise = forcing[1] - forcing[0]
                ends = ((forcing[0] + at * rise) / self._unit for at in (done, done + share))
                g += self._pieces.ramp(*ends)
            z = self._pieces.step(z, depth, g)
            done += share
        return z * self._unit, mean
