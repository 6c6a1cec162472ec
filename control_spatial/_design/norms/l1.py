"""The L1 program: the first steps of the impulse response, and a bound on each mode's tail."""

import clarabel
import numpy as np
from scipy import optimize, sparse

from ..._numerics.sparsity import Sparse, scatter, selection
from ..._numerics.stacks import Array
from ..._spaces.lattice import Lattice
from ..._spaces.space import Entries, Operator, joined_entries
from ..._systems.model import Model
from ..._systems.norms import impulse_sum, peak_to_peak
from .expansion import Basis, Expansion
from .program import AIM, TIE_BREAK, Candidate, Program, solver_failure

# Steps that are written out after theta's last tap, before the bound takes over.
_EXTRA_STEPS = 2
_MOST_ENTRIES = 30_000_000
# Eigenvectors that are worse conditioned than this give a worse bound than the states do.
_MODAL_CONDITION = 1e4


class L1Program(Program):
    name, orders = "L1", (2, 4, 8, 16, 32, 64, 128, 256)

    def __init__(self, expansion: Expansion, scale: float, tolerance: float) -> None:
        super().__init__(expansion, scale, tolerance)
        space, self._responses = expansion.problem.space, expansion.responses(self.view)
        F, _, _, C, _ = self._responses
        places = [expansion.states.in_cell(own.cell) for own in expansion.family.columns]
        modes = [_modes(own.system.A) for own in expansion.family.columns]
        forth, self._back = (
            space.local(scatter(zip(each, places, places, strict=True), F.shape))
            for each in (modes, map(np.linalg.inv, modes))
        )
        tails = space.entries(impulse_sum(space, F, forth, C))
        self._prices = sparse.csr_array((tails.values, (tails.rows, tails.columns)), shape=C.shape)

    @staticmethod
    def measure(loop: Model) -> float:
        return peak_to_peak(loop)

    def fits(self, order: int) -> bool:
        outputs = self._prices.nnz / max(1, self._prices.shape[1])
        return len(self.expansion.free) * outputs * order**2 / 2 <= _MOST_ENTRIES

    def solve(self, order: int, bound: float | None) -> Candidate | None:
        offset, table, totals = self._terms(order)
        basis, (count, size), rows = Basis.delays(order), table.shape, totals.shape[0]
        H, one = self.expansion.curvature(basis) / self.base_cost, sparse.eye_array(count)
        if bound is None:
            # Each term is a positive part less a negative one, and the last unknown is the norm.
            mean = TIE_BREAK * self.tolerance * totals.mean(axis=0)
            found = optimize.linprog(
                np.concatenate([np.zeros(size), mean, mean, [1]]),
                sparse.hstack(
                    [sparse.csr_array((rows, size)), totals, totals, -np.ones((rows, 1))]
                ),
                np.zeros(rows),
                sparse.hstack([-table, one, -one, sparse.csr_array((count, 1))]),
                offset,
                np.repeat([[-np.inf, np.inf], [0, np.inf]], [size, 2 * count + 1], axis=0),
                method="highs-ds",
            )
            if found.status:
                raise solver_failure("HiGHS", found.message)
            flat = found.x[:size]
        else:
            unit = np.sqrt(self.base_cost / self.expansion.problem.space.cells)
            A = sparse.block_array([[unit * table, -one], [-unit * table, -one], [None, totals]])
            b = np.concatenate([-offset, offset, np.full(rows, AIM * bound / self.scale)])
            P = sparse.block_diag([2 * self.base_cost * H, sparse.csr_array((count, count))])
            if (best := _solve_quadratic(P, A, b)) is None:
                return None
            flat = unit * best[:size]
        norm = float((totals @ np.abs(offset + table @ flat)).max()) * self.scale
        return Candidate(basis, flat.reshape(-1, order), norm, float(flat @ H @ flat))

    def _terms(self, order: int) -> tuple[Array, Sparse, Sparse]:
        """Return the terms as ``offset + table @ c``, and how their sizes add up to each row."""
        expansion, (F, entry, drive, C, D) = self.expansion, self._responses
        space, steps, outputs = expansion.problem.space, order + _EXTRA_STEPS, C.shape[0]

        def lowered(operator: Operator, rows: int) -> Entries:
            found = space.entries(operator)
            return found._replace(rows=found.rows + rows)

        fixed, answers, states = [], [lowered(D, 0)], [drive]
        for step in range(steps):
            fixed.append(lowered(C @ entry, step * outputs))
            answers.append(lowered(C @ states[-1], (step + 1) * outputs))
            entry, states = F @ entry, [*states, F @ states[-1]]
        pieces = [joined_entries([*fixed, lowered(self._back @ entry, steps * outputs)])]
        unknowns, S = [np.full(len(pieces[0].rows), -1)], space.entries(expansion.excitation)
        shape = drive.shape[1], expansion.excitation.shape[0]
        channels = sparse.csr_array(
            (1.0 + np.arange(len(expansion.free)), (expansion.free, expansion.direction)),
            shape=shape,
        )
        sources = channels @ selection(S.rows, shape[1]).T
        for tap in range(order):
            tail = lowered(self._back @ states[steps - tap - 1], (steps - tap) * outputs)
            U = joined_entries([*answers[: steps - tap], tail])
            pairs = sparse.coo_array(selection(U.columns, shape[0]) @ sources)
            u, s = U.where(pairs.row), S.where(pairs.col)
            pieces.append(
                Entries(
                    u.rows + tap * outputs, s.columns, u.values * s.values, u.offsets + s.offsets
                )
            )
            unknowns.append((pairs.data.astype(int) - 1) * order + tap)
        found, unknown = joined_entries(pieces), np.concatenate(unknowns)
        kept = np.abs(found.values) > 1e-12
        found, unknown = found.where(kept), unknown[kept]
        offsets = space.wrap(found.offsets) if isinstance(space, Lattice) else found.offsets
        keys = np.column_stack([found.rows, found.columns, offsets - offsets.min(initial=0)]).T
        _, first, term = np.unique(
            np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1),
            return_index=True,
            return_inverse=True,
        )
        table = sparse.csc_array(
            (found.values, (term, unknown + 1)), shape=(len(first), len(expansion.free) * order + 1)
        )
        prices = sparse.hstack([*[sparse.eye_array(outputs)] * steps, self._prices], "csc")
        return (
            table[:, [0]].toarray()[:, 0],
            table[:, 1:],
            sparse.csr_array(prices[:, found.rows[first]]),
        )


def _modes(A: Array) -> Array:
    """Return real coordinates in which the modes of A are apart, where that is well posed."""
    values, vectors = np.linalg.eig(A)
    basis = np.where(values.imag < 0, vectors.imag, vectors.real)
    return basis if np.linalg.cond(basis) < _MODAL_CONDITION else np.eye(len(A))


def _solve_quadratic(P: Sparse, A: Sparse, b: Array) -> Array | None:
    """Minimize ``x' P x`` subject to ``A x <= b``, or return None if that is infeasible."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    data = sparse.csc_matrix(sparse.triu(P)), np.zeros(A.shape[1]), sparse.csc_matrix(A), b
    found = clarabel.DefaultSolver(*data, [clarabel.NonnegativeConeT(len(b))], settings).solve()
    if str(found.status) in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
        return None
    if str(found.status) not in ("Solved", "AlmostSolved"):
        raise solver_failure("Clarabel", str(found.status))
    return np.array(found.x)
