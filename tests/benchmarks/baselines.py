"""The same problems, posed for other solvers. A window is (A, B, Q, R, N, start)."""

import numpy as np
import scipy.linalg
from scipy import sparse


def ring_window(weight, band):
    size = 2 * band + 1
    A, B = (np.kron(np.eye(size), block) for block in ([[0, 1], [0, 0]], [[0], [1]]))
    Q = np.kron(weight[:size, :size], np.diag([1, 0]))
    return A, B, Q, 9 * np.eye(size), None, B[:, [band]]


def uncoupled_window(A, B, Q, site, band):
    u = slice(site - band, site + band + 1)
    x, size = slice(2 * u.start, 2 * u.stop), 2 * band + 1
    start = np.eye(2 * size, 2, -2 * band)
    return A[x, x].toarray(), B[x, u].toarray(), Q[x, x].toarray(), np.eye(size), None, start


def reduced_window(plant, site, band):
    """Cut a window with Q = R = I, and restrict it by the textbook subspace iteration."""
    near = sparse.csgraph.dijkstra(plant.graph, indices=site, limit=band) <= band
    x, u = near[plant.state_sites], near[plant.input_sites]
    whole = sparse.hstack([plant.operators.A[:, x], plant.operators.B[:, u]], "csr")
    inside, leak = whole[x].toarray(), whole[~x & (np.diff(whole.indptr) > 0)].toarray()
    n, m = x.sum(), u.sum()
    basis = np.eye(n)
    while True:
        rules = np.vstack([leak, scipy.linalg.null_space(basis.T).T @ inside])
        lift = scipy.linalg.block_diag(basis, np.eye(m))
        allowed = lift @ scipy.linalg.null_space(rules @ lift, 1e-10) if len(rules) else lift
        smaller = scipy.linalg.orth(allowed[:n], 1e-10)
        if smaller.shape == basis.shape:
            break
        basis = smaller
    free = allowed @ scipy.linalg.null_space(allowed[:n], 1e-10)
    lift = np.hstack([allowed @ np.linalg.pinv(allowed[:n], 1e-10) @ basis, free])
    k, reduced, W = basis.shape[1], basis.T @ inside @ lift, lift.T @ lift
    start = basis[plant.state_sites[x] == site].T
    return reduced[:, :k], reduced[:, k:], W[:k, :k], W[k:, k:], W[:k, k:], start


def fir_cost(plant, band, horizon):
    """Solve FIR system level synthesis with Q = R = I, with variables on the support alone."""
    import cvxpy as cp

    A, B, _, _ = plant.operators
    n, one = A.shape[0], sparse.eye_array(A.shape[0], format="csr")
    support = one
    for _ in range(band):
        support = support + support @ plant.graph
    rows, columns = support.nonzero()
    embed = sparse.csc_array(
        (np.ones(len(rows)), (columns * n + rows, np.arange(len(rows)))), (n * n, len(rows))
    )
    maps = [sparse.csr_array(sparse.kron(one, M, "csc") @ embed) for M in (one, A, B)]
    touched = np.unique(np.concatenate([M.nonzero()[0] for M in maps]))
    keep, step, drive = (M[touched] for M in maps)
    x, u = (cp.Variable((len(rows), horizon)) for _ in range(2))
    following = keep @ x @ sparse.eye_array(horizon, k=-1)
    constraints = [x[:, 0] == (rows == columns) * 1.0, following == step @ x + drive @ u]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)
    return problem.solve(cp.OSQP, eps_abs=1e-8, eps_rel=1e-8) / n
