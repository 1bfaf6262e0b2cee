"""Sample problems of public two-stage instances: decomposition against HiGHS on the extensive form.

    python benchmarks/two_stage.py [INSTANCE ...] [--algorithms simplex ipm]
    python benchmarks/two_stage.py --growth [INSTANCE ...]

Both sides get the same scenarios. The peer is stopped once it has taken a little more than the target
multiple of our time, so its ratio is a lower bound, and the optima are then compared on a smaller sample.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

from simjax.linear import highs
from simjax.recourse.decomposition.scenario_solver import solve_scenarios, weighted
from simjax.recourse.programs import draws
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.smps.files import read_program

SHARED = Path(__file__).parents[2] / "shared" / "smps"
# Scenarios, the multiple of our time that the peer is given, and scenarios for comparing optima.
INSTANCES = {
    "lands": (20_000, 12, 1000),
    "storm": (1000, 6, 30),
    "20term": (1000, 6, 30),
    "ssn": (1000, 6, 30),
}


def sample_problem(name, n):
    program = read_program(next((SHARED / name).glob("*.cor")))
    with jax.enable_x64(True):
        return program, *weighted(np.asarray(draws.sample(program, np.zeros(2, np.uint32), n)))


def decompose(problem):
    start = time.perf_counter()
    found = solve_scenarios(*problem)
    assert found.value - found.bound <= 1e-6 * abs(found.value)
    return time.perf_counter() - start, found


def peer(problem, algorithm, cap, value):
    """Seconds in HiGHS, not counting the building of its matrix, and whether it reached the optimum."""
    solver = highs.load(*extensive_form(*problem), solver=algorithm, time_limit=float(cap))
    start = time.perf_counter()
    solver.run()
    seconds, finished = time.perf_counter() - start, solver.getModelStatus().name == highs.OPTIMAL
    if finished:
        np.testing.assert_allclose(value, solver.getObjectiveValue(), rtol=1e-6)
    return seconds, finished


def compare(name, algorithms):
    n, multiple, few = INSTANCES[name]
    small = sample_problem(name, few)
    assert peer(small, "choose", np.inf, decompose(small)[1].value)[1]
    problem = sample_problem(name, n)
    ours, found = decompose(problem)
    print(f"{name}, {n:,} scenarios: {ours:.2f} s, optimum {found.value:.8g} (equal to HiGHS's at {few:,})")
    for algorithm in algorithms:
        seconds, finished = peer(problem, algorithm, multiple * ours, found.value)
        outcome = "the same optimum, ratio" if finished else "unfinished, ratio above"
        print(f"  HiGHS {algorithm}: {seconds:.1f} s, {outcome} {seconds / ours:.1f}", flush=True)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(name, n):
    problem = sample_problem(name, n)
    before = peak_megabytes()
    seconds, found = decompose(problem)
    return (
        f"{name}, {n:,} scenarios: {seconds:.1f} s, {found.solves / n:.1f} solves a scenario, "
        f"peak memory {peak_megabytes():.0f} MB, of which the solve added {peak_megabytes() - before:.0f}"
    )


def growth(name):
    for n in (1000, 10_000):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:  # a process's peak memory never falls
            print(fresh.apply(measure, (name, n)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("instances", nargs="*", metavar="INSTANCE", help=", ".join(INSTANCES))
    parser.add_argument("--algorithms", nargs="*", default=["simplex", "ipm"])
    parser.add_argument(
        "--growth", action="store_true", help="only time and memory at 1,000 and 10,000 scenarios"
    )
    options = parser.parse_args()
    if not SHARED.is_dir():
        print("skipped: the public instances in ../shared/smps are absent")
        return
    # Growth comes first, since a child process inherits its parent's peak memory on Linux.
    if options.growth or not options.instances:
        for name in options.instances or ["storm"]:
            growth(name)
    if not options.growth:
        for name in options.instances or INSTANCES:
            compare(name, options.algorithms)


if __name__ == "__main__":
    main()
