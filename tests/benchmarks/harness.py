"""Timing, memory and reporting for the benchmarks."""

import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

# The commit of release 0.2.0.
RELEASE = "f0052fd"
MISSES = []


def timed(action, repeats=3):
    """Return the shortest time of several runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(name, ours, theirs, *, faster=None, slower=None, unit="s"):
    ratio = theirs / ours if faster else ours / theirs
    holds = ratio >= faster if faster else ratio <= slower
    goal = f"x faster, goal {faster}" if faster else f"x as much, limit {slower}"
    row = f"{name:44}{ours:10.4g} {unit:3} beside {theirs:8.4g}: {ratio:7.2f}{goal}"
    print(row, "" if holds else "SHORT", flush=True)
    if not holds:
        MISSES.append(row)
    return holds


def agree(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance)


def peak_memory():
    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def in_new_process(function, argument):
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, argument).result()


def not_above(ours, theirs, tolerance=1e-7):
    """Searches stop near an optimum, so equal costs differ in their last digits."""
    assert ours <= theirs * (1 + tolerance), (ours, theirs)


def in_release(commit, code):
    """Run code on the package as it was at a commit, and return what it prints, read as JSON."""
    tests = Path(__file__).parents[1]
    archive = ["git", "archive", commit, "control_spatial"]
    package = subprocess.run(archive, cwd=tests.parent, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=package, cwd=folder, check=True)
        paths = os.pathsep.join([folder, str(tests), str(tests / "benchmarks")])
        environment = {**os.environ, "PYTHONPATH": paths}
        command = [sys.executable, "-c", code]
        return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def beside_release(module, function, *arguments):
    """Return what a function gives here and in release 0.2.0, each in a new process."""
    code = f"import json, {module}; print(json.dumps({module}.{function}(*{arguments!r})))"
    here = in_new_process(partial(_call, module, function), arguments)
    return here, in_release(RELEASE, code)


def _call(module, function, arguments):
    return getattr(importlib.import_module(module), function)(*arguments)


def main(comparisons):
    """Run the comparisons that the command line names, or all of them."""
    known = {comparison.__name__: comparison for comparison in comparisons}
    outcomes = [known[name]() for name in sys.argv[1:] or known]
    print("\nMissed goals:" if MISSES else "\nNo goal was missed.", *MISSES, sep="\n")
    sys.exit(not all(outcomes))
