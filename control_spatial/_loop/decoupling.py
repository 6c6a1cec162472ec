"""An exact check, linear in the size, of a loop that falls apart into one block for each site.

The loop is formed from the subcontrollers' own matrices, in the coordinates that their hint gives.
Nothing rests on the hint: the blocks' Lyapunov functions must prove that what is left outside the
blocks cannot matter.
"""

from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._circuits.circuit import Circuit
from .._limits import WINDOW_SIZE
from .._numerics.arrays.sparsity import (
    Sparse,
    cut,
    cut_with_outliers,
    pattern,
    row_lists,
    selection,
)
from .._numerics.arrays.stacks import Array, groups, slices, transpose
from .._numerics.equations.lyapunov import certified_power
from .._numerics.sparse_loops.performance import DENSE_STATES, Performance
from .._problem.problem import Problem
from .._spaces.operators import block
from .._spaces.signals import Signals
from .._windows.optima.on_network import tied_sites

# The rest may use up this share of the blocks' decay. It then changes the cost by about its square.
_REST = 1e-5
# States of the loop that are transformed at once. Each sparse product also takes time for the
# whole loop, so the number of runs must not grow with it.
_RUN_STATES, _MOST_RUNS = 2**14, 10


def decoupled_performance(circuit: Circuit, problem: Problem, weight: Sparse) -> Performance | None:
    """Return the performance on a network's model, or None if the loop does not fall apart."""
    if circuit.predictions is None or circuit.space.invariant or any(d for d, _ in circuit.remote):
        return None
    loop = _Transformed(circuit, problem)
    n = problem.actual.states.size
    coordinates = problem.actual.states.joined(circuit.states)
    noise = sparse.csr_array(
        selection(np.append(np.arange(n), n + circuit.integrators), coordinates.size).T @ problem.B1
    )
    if np.bincount(noise.indices).max(initial=0) > WINDOW_SIZE:
        return None
    covariance = sparse.csr_array(noise @ noise.T)
    ties = csgraph.connected_components(tied_sites(covariance, coordinates))[1]
    blocks = Signals(circuit.space, ties[coordinates.layout], "").by_cell
    sizes = np.diff(blocks.indptr)
    total = 0.0
    rests = []
    scale, strength = np.ones((2, coordinates.size))
    if sizes.max() > DENSE_STATES:
        return None
    at_once = max(_RUN_STATES, coordinates.size // _MOST_RUNS)
    for same in groups(sizes):
        for run in slices(len(same), sizes[same[0]], at_once) if sizes[same[0]] else ():
            members = row_lists(blocks, same[run])
            moved, outputs = loop.columns(members.ravel())
            own = np.arange(members.size).reshape(members.shape)
            F, (source, target, values) = cut_with_outliers(moved, own, members)
            rests.append(
                (members.ravel()[source].astype(np.int32), target.astype(np.int32), np.abs(values))
            )
            found = certified_power(
                transpose(F),
                cut(covariance, members, members),
                _block_weights(outputs, weight, own),
                problem.discrete,
            )
            if found is None:
                return None
            total = total + found[0]
            scale[members] = found[1]
            strength[members] = found[2][:, None]
    across, down = np.zeros((2, coordinates.size))
    for source, target, values in rests:
        values = values * scale[target] / scale[source] * strength[target]
        across += np.bincount(target, values, len(across))
        down += np.bincount(source, values, len(down))
    if not np.sqrt(across.max() * down.max()) <= _REST:
        return None
    return Performance(True, total).over(circuit.space.count)


class _Transformed:
    """The loop in the hint's coordinates. Everything is transposed, so that a column is a row."""

    def __init__(self, circuit: Circuit, problem: Problem) -> None:
        A, B, _, _ = problem.actual.operators
        n, m = B.shape
        k = circuit.states.size
        wires = circuit.wire_signals.size
        self._plant = sparse.csr_array(block([[A, B]]).T)
        self._sizes = (n, k, m)
        self._integrators = circuit.integrators
        self._hint = sparse.csr_array(cast(Sparse, circuit.predictions).T)
        self._local = sparse.csr_array(circuit.local.T)
        remote = sum(
            (operator for _, operator in circuit.remote), sparse.csr_array((k + m + wires, wires))
        )
        self._remote = sparse.csr_array(remote.T)
        self._relay = self._local[k + n :, k + m :] + self._remote[:, k + m :]
        self._depth = 0
        reached = np.ones(wires)
        while (reached := reached @ abs(self._relay)).any():
            self._depth += 1

    def columns(self, chosen: Array) -> tuple[Sparse, Sparse]:
        """Return the derivative and the (x, u) of some coordinates."""
        n, k, m = self._sizes
        unit = selection(chosen, n + k)
        z = unit + unit[:, n:] @ self._hint
        x = z[:, :n]
        held = z[:, n:]
        nothing = sparse.csr_array((len(chosen), self._remote.shape[0]))
        first = block([[held, x, nothing]]) @ self._local
        wires = given = first[:, k + m :]
        # Unlike a series, this lets a prediction cancel a measurement before either spreads.
        for _ in range(self._depth):
            wires = given + wires @ self._relay
        padded = block([[sparse.csr_array((len(chosen), k + n)), wires]])
        result = (
            first[:, : k + m]
            + (padded @ self._local)[:, : k + m]
            + (wires @ self._remote)[:, : k + m]
        )
        update = result[:, :k]
        u = result[:, k:]
        moved = block([[block([[x, u]]) @ self._plant, update]]) - update @ self._hint
        return moved, block([[x, held[:, self._integrators], u]])


def _block_weights(outputs: Sparse, weight: Sparse, own: Array) -> Array:
    """Return ``C' W C`` for each block, whose rows of `outputs` are its ``C'``."""
    touched = sparse.csr_array(
        selection(np.arange(own.size) // own.shape[1], len(own)).T @ pattern(outputs)
    )
    touched.sort_indices()
    weights = np.zeros((*own.shape, own.shape[1]))
    for same in groups(np.diff(touched.indptr)):
        signals = row_lists(touched, same)
        seen = cut(outputs, own[same], signals)
        weights[same] = seen @ cut(weight, signals, signals) @ transpose(seen)
    return weights
