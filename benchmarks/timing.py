"""Timing shared by the benchmarks."""

import time

import jax


def once(run):
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def race(contenders, repeats=5):
    """For each contender: its best time, its first call's extra time (compilation), and its result.

    They take turns, so that a drift in the machine's speed falls on all alike.
    """
    first = {name: once(run) for name, run in contenders.items()}
    rounds = [{name: once(run)[0] for name, run in contenders.items()} for _ in range(repeats)]
    best = {name: min(times[name] for times in rounds) for name in contenders}
    return {name: (best[name], max(first[name][0] - best[name], 0), first[name][1]) for name in contenders}


def verdict(ratio, target):
    return f"{ratio:.1f} times (target {target:g}: {'met' if ratio >= target else 'MISSED'})"
