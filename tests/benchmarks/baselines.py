"""The same problems, posed for other solvers. A window is (A, B, Q, R, N, start)."""

import numpy as np
import scipy.linalg
from scipy import optimize, sparse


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


def fir_cost(plant, band, horizon, delay=0):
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
    for t in range(int(np.ceil(delay * band))):
        # On a chain the hops are the difference of the sites.
        late = np.flatnonzero(np.ceil(delay * np.abs(rows - columns)) > t)
        constraints += [x[late, t] == 0, u[late, t] == 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)
    return problem.solve(cp.OSQP, eps_abs=1e-8, eps_rel=1e-8) / n


def bfgs_cost(plant, R, B1, band, target):
    """Run SciPy's BFGS from the centralized gain, cut to the band, until it reaches `target`."""
    A, B, S = plant.A, plant.B, B1 @ B1.T
    hops = sparse.csgraph.shortest_path(plant.graph, unweighted=True)
    allowed = hops[np.ix_(plant.input_sites, plant.state_sites)] <= band
    start = (
        -B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(len(A)), R * np.eye(B.shape[1])) / R
    )

    def cost(entries):
        K = np.zeros(allowed.shape)
        K[allowed] = entries
        F = A + B @ K
        if np.linalg.eigvals(F).real.max() >= 0:
            return 1e9, 0 * entries
        P = scipy.linalg.solve_continuous_lyapunov(F.T, -np.eye(len(A)) - R * K.T @ K)
        X = scipy.linalg.solve_continuous_lyapunov(F, -S)
        return np.sum(P * S) / plant.sites, 2 * ((R * K + B.T @ P) @ X)[allowed] / plant.sites

    def stop(intermediate_result):
        if intermediate_result.fun <= target:
            raise StopIteration

    return optimize.minimize(cost, start[allowed], jac=True, callback=stop, options={"gtol": 0}).fun


def sampled_bfgs_cost(grid, R, B1, band, Ts, target):
    """Run SciPy's BFGS from a unit droop on a grid's sampled speeds, until it reaches `target`."""
    # The common angle is unseen, so the states are taken without it.
    rest = scipy.linalg.null_space(scipy.linalg.null_space(np.vstack([grid.A, grid.C])).T)
    A, B, C, B1 = rest.T @ grid.A @ rest, rest.T @ grid.B, grid.C @ rest, rest.T @ B1
    n, m = B.shape
    held = np.block([[A, B], [np.zeros((m, n + m))]])
    W = scipy.linalg.block_diag(C.T @ C, R * np.eye(m))

    # Integrals over one period, of the weight and of the noise, by doubling a very short one.
    h = Ts / 2**30
    step, weight, S, inner = np.eye(n + m) + h * held, h * W, h * B1 @ B1.T, 0.0
    for k in range(30):
        inner = 2 * inner + np.sum(weight[:n, :n] * S)
        weight, S = weight + step.T @ weight @ step, S + step[:n, :n] @ S @ step[:n, :n].T
        step = scipy.linalg.expm(held * h * 2 ** (k + 1))
    Ad, Bd, scale = step[:n, :n], step[:n, n:], Ts * grid.sites
    hops = sparse.csgraph.shortest_path(grid.graph, unweighted=True)
    allowed = hops[np.ix_(grid.input_sites, grid.output_sites)] <= band

    def cost(entries):
        K = np.zeros(allowed.shape)
        K[allowed] = entries
        F, both = Ad + Bd @ K @ C, np.vstack([np.eye(n), K @ C])
        if abs(np.linalg.eigvals(F)).max() >= 1:
            return 1e9, 0 * entries
        P = scipy.linalg.solve_discrete_lyapunov(F.T, both.T @ weight @ both)
        X = scipy.linalg.solve_discrete_lyapunov(F, S)
        slopes = 2 * (weight[n:] @ both + Bd.T @ P @ F) @ X @ C.T
        return (np.sum(P * S) + inner) / scale, slopes[allowed] / scale

    def stop(intermediate_result):
        if intermediate_result.fun <= target:
            raise StopIteration

    start = -np.eye(m)[allowed]
    return optimize.minimize(cost, start, jac=True, callback=stop, options={"gtol": 0}).fun


def fir_hinf(own, beside, weight, sites, band, horizon):
    """Minimize the norm of ``(x, weight u)`` on a scalar ring, with one LMI for each wavenumber."""
    import cvxpy as cp

    x, u, level = (
        cp.Variable((2 * band + 1, horizon)),
        cp.Variable((2 * band + 1, horizon)),
        cp.Variable(),
    )
    wide = np.eye(2 * band + 3, 2 * band + 1, -1)
    A = own * wide + beside * (np.roll(wide, 1, 0) + np.roll(wide, -1, 0))
    rules = [
        x[:, 0] == np.eye(2 * band + 1)[band],
        wide @ x @ np.eye(horizon, k=-1) == A @ x + wide @ u,
    ]
    rules += [x == x[::-1], u == u[::-1]]
    for k in 2 * np.pi * np.arange(sites // 2 + 1) / sites:
        wave, P = (
            np.cos(k * np.arange(-band, band + 1)),
            cp.Variable((horizon, horizon), symmetric=True),
        )
        taps = cp.vstack([wave @ x, weight * wave @ u])
        rules += [cp.bmat([[P, taps.T], [taps, level * np.eye(2)]]) >> 0]
        rules += [cp.sum(cp.diag(P, lag)) == level * (lag == 0) for lag in range(horizon)]
    return cp.Problem(cp.Minimize(level), rules).solve(cp.CLARABEL)


def flat_fir_hinf(plant, C1, D12, B1, band, horizon, solver):
    """Minimize the norm over banded flat matrices, with one LMI for the whole finite response."""
    import cvxpy as cp

    m, q, level = plant.ninputs, B1.shape[1], cp.Variable()
    apart = np.abs(np.arange(plant.sites)[:, None] - np.arange(plant.sites))
    far = np.minimum(apart, plant.sites - apart) > band
    rules, x, taps = [], B1, []
    for _ in range(horizon):
        u = cp.Variable((m, q))
        taps.append(C1 @ x + D12 @ u)
        x = plant.A @ x + plant.B @ u
        rules += [M[np.repeat(far, M.shape[0] // plant.sites, axis=0)] == 0 for M in (x, u)]
    H, P = cp.hstack(taps), cp.Variable((horizon * q, horizon * q), symmetric=True)
    rules += [x == 0, cp.bmat([[P, H.T], [H, level * np.eye(len(C1))]]) >> 0]
    for lag in range(horizon):
        starts = range(0, (horizon - lag) * q, q)
        total = sum(P[i : i + q, i + lag * q : i + lag * q + q] for i in starts)
        rules += [total == level * (lag == 0) * np.eye(q)]
    return cp.Problem(cp.Minimize(level), rules).solve(solver)
