"""A sweep of 1,000 SA runs against a Python loop over the same compiled solve.

    python benchmarks/sweep.py

The loop queues its calls and waits only at the end. "Cores" is processor time over wall time. "Floor" is the time
that `sj.gradient` takes for as many replications with no steps between them, on every core.
"""

import argparse
import time

import jax
import numpy as np

import simjax as sj

KEY, RUNS, REPORT = jax.random.key(0), 1000, 256
CASES = {
    "newsvendor, 1,000 steps of 1": (sj.problems.continuous_newsvendor(), sj.SA(steps=1000, batch=1)),
    "newsvendor, 1,000 steps of 64": (sj.problems.continuous_newsvendor(), sj.SA(steps=1000, batch=64)),
    "M/M/1, 100 steps of 4": (sj.problems.mm1(), sj.SA(steps=100, batch=4)),
}


def timed(run):
    """Wall time and busy cores of the best of two calls, the first call's extra time, and the result."""
    calls = []
    for _ in range(3):
        wall, processor = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(run())
        wall = time.perf_counter() - wall
        calls.append((wall, (time.process_time() - processor) / wall))
    wall, cores = min(calls[1:])
    return wall, cores, max(calls[0][0] - wall, 0), result


def compare(problem, solver, looped):
    @jax.jit
    def solve(problem, seed):
        solution = sj.solve(problem, jax.random.fold_in(KEY, seed), solver, report_n=REPORT)
        return solution.x, solution.value, solution.status

    placed, n = jax.device_put(problem), RUNS * solver.steps * solver.batch
    loop, loop_cores, _, answers = timed(lambda: [solve(placed, seed) for seed in range(looped)])
    sweep, cores, compiling, x = timed(lambda: sj.sweep(problem, KEY, solver, seeds=RUNS, report_n=REPORT).x)
    floor = timed(lambda: sj.gradient(problem.model, x[0], KEY, n=n, args=problem.args).mean)[0]
    # Rounding can send a step the other way at a kink, so it is the typical run that must agree.
    assert np.median(np.abs(x[:looped] / [answer[0] for answer in answers] - 1)) < 1e-4
    loop *= RUNS / looped
    return (
        f"{loop:.2f} | {loop_cores:.1f} | {sweep:.3f} | {cores:.1f} | {loop / sweep:.1f} | {floor:.3f} | "
        f"{compiling:.1f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--looped", type=int, default=200, help="runs to time in the loop, scaled up to 1,000"
    )
    looped = min(parser.parse_args().looped, RUNS)
    print(
        "| 1,000 runs of | loop, s | cores | sweep, s | cores | ratio (target 20) | floor, s | compiling, s |"
    )
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for name, case in CASES.items():
        print(f"| {name} | {compare(*case, looped)} |", flush=True)


if __name__ == "__main__":
    main()
