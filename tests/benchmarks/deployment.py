"""Time what follows a design: subcontrollers, the check and simulation."""

import resource

import numpy as np
import workloads
from harness import agree, in_new_process, main, peak_memory, report, timed
from public_grids import load
from speed import platoon_design, run_chain

import control_spatial as cs


def deploy(design):
    return cs.check_realization(cs.structured_realization(design, form="column"))


def run_deployment(count):
    plant, Q = workloads.mixed_chain(count)
    designing, design = timed(lambda: cs.localized_lqr(plant, Q, 1, band=3), 2)
    # A design keeps its subcontrollers, so each repeat starts from a new one.
    total, found = timed(lambda: deploy(cs.localized_lqr(plant, Q, 1, band=3)), 2)
    agree(found.cost, design.cost)
    return designing, total, peak_memory()


def chain():
    (design, total, memory), (_, small, small_memory) = (
        in_new_process(run_deployment, n) for n in (100_000, 10_000)
    )
    return all(
        [
            report("100,000 sites, deployed / designed", total, design, slower=4),
            report("  its memory / 3 GiB", memory, 3, slower=1, unit="GiB"),
            report("  its time / 10,000 sites", total, small, slower=12),
            report("  its memory / 10,000 sites", memory, small_memory, slower=12, unit="GiB"),
        ]
    )


def run_design(count):
    seconds, memory, _ = run_chain(count)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return seconds, memory, usage.ru_stime / (usage.ru_stime + usage.ru_utime)


def million():
    large, small = (in_new_process(run_design, n) for n in (10**6, 10**5))
    print(f"share of the time spent in the kernel: {large[2]:.0%}, beside {small[2]:.0%}")
    return report(
        f"design, 1,000,000 ({large[1]:.1f} GiB) / 100,000", large[0], small[0], slower=12
    )


def subcontroller():
    plant, Q = workloads.mixed_chain(100_000)
    design = cs.localized_lqr(plant, Q, 1, band=3)
    building, columns = timed(lambda: cs.structured_realization(design, form="column"), 1)
    rows, sites = cs.structured_realization(design), range(500, 541)
    column, row = (
        np.median([timed(lambda n=n, cars=cars: cars[n], 1)[0] for n in sites])
        for cars in (columns, rows)
    )
    return report("one column subcontroller / one row", column + building / 100_000, row, faster=20)


def grid():
    plant = cs.models.power_grid(load("case2869pegase"), actuated="all")
    designing, design = timed(lambda: cs.localized_lqr(plant, 1, 0.01, band=2), 1)
    deploying, found = timed(lambda: deploy(design), 1)
    assert found.cost_error == 0
    agree(found.cost, design.cost)
    return report("PEGASE 2869, deployment / design", deploying, designing, slower=5)


def simulation():
    other = cs.models.finite_platoon(np.random.default_rng(0).uniform(0.9, 1.1, 10_000))
    design, times = platoon_design(10_000, 3), np.arange(1000) * 0.1
    seconds = [
        timed(lambda p=p: cs.spatial_response(design, times, noise=1, seed=0, plant=p), 1)[0]
        for p in (other, None)
    ]
    return report("10,000 vehicles, other masses / the model", *seconds, slower=4)


if __name__ == "__main__":
    main([chain, million, subcontroller, grid, simulation])
