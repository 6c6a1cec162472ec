"""Time each design beside its alternative, and check that both give the same answer.

python tests/benchmarks/speed.py            every comparison
python tests/benchmarks/speed.py swing fir  some of them
"""

import control as ct
import numpy as np
import scipy.linalg
import workloads
from baselines import fir_cost, reduced_window, ring_window, uncoupled_window
from harness import agree, in_new_process, main, peak_memory, report, timed
from threadpoolctl import threadpool_limits

import control_spatial as cs

FORCE = np.array([[0], [1.0]])


def riccati_costs(windows):
    solve = scipy.linalg.solve_continuous_are
    # SciPy solves these windows fastest on one thread.
    with threadpool_limits(1):
        return np.array(
            [np.trace(E.T @ solve(A, B, Q, R, s=N) @ E) for A, B, Q, R, N, E in windows]
        )


def platoon_design(sites, band):
    spacing = cs.local_error([1, 0])
    return cs.localized_lqr(cs.models.platoon(sites), spacing.T @ spacing, 9, band=band, B1=FORCE)


def fir():
    plant = workloads.heat_chain(1000)
    ours, design = timed(lambda: cs.localized_lqr(plant, 1, 1, band=2), 10)
    theirs, cost = timed(lambda: fir_cost(plant, band=2, horizon=20))
    assert design.cost <= cost * (1 + 1e-9)
    agree(design.cost, cost, 1e-6)
    return report("discrete chain, 1,000 sites / FIR in CVXPY", ours, theirs, faster=20)


def wide():
    ours, design = timed(lambda: platoon_design(np.inf, 100), 10)
    window = ring_window(cs.laplacian().toarray(203), 100)
    theirs, costs = timed(lambda: riccati_costs([window]))
    agree(design.cost, costs[0])
    return report("platoon, M = 100 / SciPy", ours, theirs, faster=100)


def figure():
    def sweeps():
        plant, metrics = (
            cs.models.platoon(71),
            (cs.local_error([1, 0]), cs.deviation_from_average(71, [1, 0])),
        )
        return [cs.band_sweep(plant, C.T @ C, 9, bands=range(35), B1=FORCE).costs for C in metrics]

    ours, found = timed(sweeps, 10)
    weights = cs.laplacian().toarray(71), np.eye(71) - 1 / 71
    windows = [ring_window(weight, M) for weight in weights for M in range(35)]
    theirs, costs = timed(lambda: riccati_costs(windows))
    agree(np.concatenate(found), costs)
    return report("Figure 1, both panels / SciPy", ours, theirs, faster=20)


def ring():
    (large, first), (small, second) = (
        timed(lambda N=N: platoon_design(N, 5), 50) for N in (10**6, 71)
    )
    agree(first.cost, second.cost)
    return report("platoon, ring of 1,000,000 / of 71", large, small, slower=1.5)


def run_chain(count, workers=None):
    """Build and solve the chain; return the time, the peak memory in GiB and the costs."""

    def design():
        plant, Q = workloads.mixed_chain(count)
        return cs.localized_lqr(plant, Q, 1, band=3, workers=workers)

    # Each timing covers 100,000 sites or more, so that a short run cannot slip into a quiet moment.
    runs = max(1, 100_000 // count)
    seconds, costs = timed(
        lambda: [design().site_costs for _ in range(runs)], 1 if count > 200_000 else 3
    )
    return seconds / runs, peak_memory(), costs[0]


def chain():
    seconds, memory, costs = in_new_process(run_chain, 100_000)
    small_seconds, small_memory, _ = in_new_process(run_chain, 10_000)
    plant, Q = workloads.mixed_chain(100_000)
    sample, (A, B, _, _) = np.arange(50, 100_000, 100), plant.operators
    windows = [uncoupled_window(A, B, Q, site, 3) for site in sample]
    theirs, wanted = timed(lambda: riccati_costs(windows))
    agree(costs[sample], wanted)
    print(f"{'the same with workers=2':44}{run_chain(100_000, workers=2)[0]:10.4g} s")
    return all(
        [
            report("mixed chain, 100,000 sites / SciPy", seconds, theirs * 100, faster=10),
            report("  its memory / 1.5 GiB", memory, 1.5, slower=1, unit="GiB"),
            report("  its time / 10,000 sites", seconds, small_seconds, slower=12),
            report("  its memory / 10,000 sites", memory, small_memory, slower=12, unit="GiB"),
        ]
    )


def swing():
    ours, design = timed(lambda: cs.localized_lqr(workloads.grid(10_000), 1, 1, band=2))
    plant, sample = workloads.grid(10_000), np.arange(5, 10_000, 10)
    windows = [reduced_window(plant, site, 2) for site in sample]
    theirs, wanted = timed(lambda: riccati_costs(windows))
    agree(design.site_costs[sample], wanted)
    return report("swing, 10,000 buses / SciPy", ours, theirs * 10, faster=3)


def flat():
    plant = workloads.grid(500)
    ours, design = timed(lambda: cs.localized_lqr(plant, 1, 1, band=2))
    theirs, (_, P, _) = timed(lambda: ct.lqr(plant, np.eye(1000), np.eye(500)), 1)
    agree(cs.centralized_cost(plant, 1, 1), np.trace(P) / 500, 1e-7)
    print(f"{'cost at band 2 / cost of ct.lqr':44}{design.cost / (np.trace(P) / 500):10.4f}")
    return report("swing, 1,000 states / ct.lqr", ours, theirs, faster=20)


def subcontroller():
    times, agents = [], []
    for count in (100_000, 1000):
        plant, Q = workloads.mixed_chain(count)
        cars = cs.structured_realization(cs.localized_lqr(plant, Q, 1, band=3))
        times.append(
            np.median([timed(lambda n=n, cars=cars: cars[n], 1)[0] for n in range(500, 521)])
        )
        agents.append(cars[500](1j))
    np.testing.assert_allclose(*agents, atol=1e-9)
    return report("one subcontroller of 100,000 / of 1,000", *times, slower=2)


if __name__ == "__main__":
    main([fir, wide, figure, ring, chain, swing, flat, subcontroller])
