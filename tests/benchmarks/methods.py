"""Time banded gains, estimators, delay and the other norms beside their alternatives."""

from functools import partial

import control as ct
import numpy as np
from baselines import bfgs_cost, fir_cost, fir_hinf, flat_fir_hinf
from cases import FORCE, chain, platoon_weight, unstable_chain
from harness import agree, in_new_process, main, peak_memory, report, timed
from oracles import fir_l1, flat
from public_grids import load
from scipy import sparse

import control_spatial as cs

X, U = [[1], [0]], [[0], [1]]


def pegase():
    plant = cs.models.power_grid(case := load("case1354pegase"))
    B1 = cs.models.power_grid(case, actuated="all").B
    ours, design = timed(lambda: cs.banded_lqr(plant, 1, 0.01, band=2, B1=B1))
    theirs, (_, P, _) = timed(
        lambda: ct.lqr(plant, np.eye(plant.nstates), 0.01 * np.eye(plant.ninputs)), 1
    )
    excess = 100 * (
        cs.h2_per_site(design.closed_loop) ** 2 * plant.sites / np.trace(B1.T @ P @ B1) - 1
    )
    return report("PEGASE 1354, banded / ct.lqr", ours, theirs, faster=10) & report(
        "  its excess cost", excess, 0.9, slower=1, unit="%"
    )


def run_plate(shape):
    plant = cs.models.heat_plate(shape)
    return timed(lambda: cs.banded_lqr(plant, 1, 0.01, band=2), 2)[0], peak_memory()


def plate():
    large, small = (in_new_process(run_plate, shape) for shape in ((400, 250), 100))
    return (
        report("plate, 100,000 / 10,000 cells", large[0], small[0], slower=12)
        & report("  its memory", large[1], small[1], slower=12, unit="GiB")
        & report("  its memory / 1.5 GiB", large[1], 1.5, slower=1, unit="GiB")
    )


def bfgs():
    plant, B1 = (
        cs.models.power_grid(load("case118")),
        cs.models.power_grid(load("case118"), actuated="all").B,
    )
    ours, design = timed(lambda: cs.banded_lqr(plant, 1, 0.01, band=1, B1=B1))
    theirs, cost = timed(lambda: bfgs_cost(plant, 0.01, B1, 1, design.cost * (1 + 1e-6)), 1)
    agree(design.cost, cost, 1e-5)
    return report("IEEE 118, banded / SciPy's BFGS", ours, theirs, faster=5)


def ring():
    (large, first), (small, second) = (
        timed(
            lambda N=N: cs.banded_lqr(cs.models.platoon(N), platoon_weight(), 9, band=3, B1=FORCE)
        )
        for N in (10**6, 1000)
    )
    agree(first.cost, second.cost)
    return report("banded platoon, 1,000,000 / 1,000", large, small, slower=3)


def uneven_chain(count):
    base, rng = chain(count), np.random.default_rng(0)
    A = base.operators.A + sparse.diags_array(rng.uniform(-0.1, 0.1, count))
    return cs.NetworkSystem(A, 1, state_sites=range(count), input_sites=range(count), dt=True)


def delay():
    small, large = uneven_chain(1000), uneven_chain(10_000)
    ours, design = timed(lambda: cs.localized_lqr(small, 1, 1, band=2, delay=0.5))
    theirs, cost = timed(lambda: fir_cost(small, 2, 20, 0.5))
    agree(design.cost, cost, 1e-6)
    late, prompt = (
        timed(lambda d=d: cs.localized_lqr(large, 1, 1, band=2, delay=d))[0] for d in (0.5, 0)
    )
    return report("delay, 1,000 sites / FIR in CVXPY", ours, theirs, faster=20) & report(
        "delay, 10,000 sites / none", late, prompt, slower=3
    )


def estimators():
    def whole(plant):
        return cs.output_feedback(
            cs.localized_lqr(plant, 1, 1, band=2), cs.localized_lqe(plant, 1, 1, 1, band=2)
        )

    small, large = uneven_chain(1000), uneven_chain(10_000)
    ours, estimator = timed(lambda: cs.localized_lqe(large, 1, 1, 1, band=2))
    theirs, design = timed(lambda: cs.localized_lqr(large, 1, 1, band=2))
    agree(estimator.cost, design.cost)
    seconds = [timed(lambda plant=plant: whole(plant))[0] for plant in (large, small)]
    return report("localized_lqe / the dual design", ours, theirs, slower=1.5) & report(
        "output feedback, 10,000 / 1,000", *seconds, slower=12
    )


def beside_fir(name, ours, norm, fir, horizons, goal):
    """Time a finite response at the first horizon that comes within 0.01% of our norm."""
    horizon = next(T for T in horizons if fir(T) <= norm * 1.0001)
    theirs, found = timed(partial(fir, horizon))
    agree(norm, found, 2e-3)
    return report(f"{name}, horizon {horizon}", ours, theirs, faster=goal)


def hinf():
    ring, line = (
        cs.SpatiallyInvariantSystem({0: 0.25, 1: 0.5, -1: 0.5}, 1, sites=N, dt=True)
        for N in (11, np.inf)
    )
    cars, outcomes = cs.models.platoon(11, dt=1), []
    for name, plant, C1, B1 in (
        ("platoon", cars, cs.local_error([[1, 0], [0, 0]]), [[0.5], [1]]),
        ("ring", ring, X, 1),
    ):
        ours, design = timed(partial(cs.localized_hinfsyn, plant, C1, U, band=2, B1=B1), 9)
        direct = partial(flat_fir_hinf, plant, *(flat(plant, M, 11) for M in (C1, U, B1)), 2)
        rivals = {"SCS": partial(direct, solver="SCS")}
        if plant is ring:
            rivals["Clarabel"] = partial(direct, solver="CLARABEL")
            rivals["by wavenumber"] = partial(fir_hinf, 0.25, 0.5, 1, 11, 2)
        outcomes += [
            beside_fir(f"H-infinity {name} / {key}", ours, design.norm, fir, range(2, 40), 10)
            for key, fir in rivals.items()
        ]
    endless, _ = timed(lambda: cs.localized_hinfsyn(line, X, U, band=2), 9)
    return report("H-infinity, line / ring", endless, ours, slower=5) and all(outcomes)


def l1():
    outcomes = []
    for count in (100, 500):
        problem = unstable_chain(count, list(range(1, count, 2)))
        ours, design = timed(partial(cs.localized_l1syn, *problem, band=3))
        name, fir = f"L1, {count} sites / FIR", partial(fir_l1, problem[0], 3)
        outcomes.append(beside_fir(name, ours, design.norm, fir, range(12, 100, 2), 3))
    return all(outcomes)


def hinf_network():
    problem = unstable_chain(60, list(range(60)))
    seconds, design = timed(partial(cs.localized_hinfsyn, *problem, band=2), 1)
    print(f"H-infinity, 60 states: {seconds:.1f} s, norm {design.norm:.6f}")
    return True


if __name__ == "__main__":
    main([pegase, plate, bfgs, ring, delay, estimators, hinf, l1, hinf_network])
