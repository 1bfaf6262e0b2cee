"""Poisson, binomial and categorical draws on one core: `rng.draw` in a simulation's loop against NumPy's Generator.

Parameters are known while tracing, or traced and the same for all, or different in every step and replication.
Name laws to run only those: `python benchmarks/draws.py Poisson`.
"""

import os
import sys

if hasattr(os, "sched_setaffinity"):  # before JAX counts the cores
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
from timing import race

import simjax as sj

D, GENERATOR = sj.dist, np.random.default_rng(0)
REPLICATIONS, STEPS, NUMPY_DRAWS = 8192, 250, 2**18
CASES = [
    ("Poisson", (0.5,)),
    ("Poisson", (10.0,)),
    ("Poisson", (1000.0,)),
    ("Binomial", (10, 0.3)),
    ("Binomial", (1000, 0.3)),
    ("Categorical", (np.full(4, 1 / 4),)),
    ("Categorical", (np.full(100, 1 / 100),)),
]


def varied(name, parameters, last, xp):
    """The parameters moved by up to a tenth, according to the draw before."""
    *others, moved = parameters
    change = (last & 3) / 30
    if name != "Categorical":
        return *others, moved * (1 + change)
    return (moved * (1 + change[..., None] * xp.resize(xp.array([1, -1]), len(moved))),)


def by_simjax(name, parameters, kind):
    @sj.model
    def total(x, rng, *traced):
        def step(carry, _):
            last, total, rng = carry
            chosen = {"known": parameters, "traced": traced}.get(kind) or varied(name, traced, last, jnp)
            count, rng = rng.draw(getattr(D, name)(*chosen))
            return (count, total + count, rng), None

        (_, total, rng), _ = jax.lax.scan(step, (0, 0, rng), length=STEPS)
        return total / STEPS, rng

    return lambda: sj.estimate(total, 0.0, jax.random.key(0), n=REPLICATIONS, args=parameters).mean


def by_numpy(name, parameters, kind):
    """Its parameters are made beforehand, outside the timing."""
    if kind == "varying":
        parameters = varied(name, parameters, GENERATOR.integers(4, size=NUMPY_DRAWS), np)
    if name != "Categorical":
        return lambda: getattr(GENERATOR, name.lower())(*parameters, size=NUMPY_DRAWS)
    (probs,) = parameters
    if kind == "varying":  # `choice` takes one row of probabilities only
        return lambda: (probs.cumsum(1) < GENERATOR.random((NUMPY_DRAWS, 1))).sum(1)
    return lambda: GENERATOR.choice(len(probs), NUMPY_DRAWS, p=probs)


def main(names):
    by_simjax("Bernoulli", (0.5,), "known")()  # what every first call compiles is not a law's cost
    for name, parameters in (case for case in CASES if case[0] in names or not names):
        shown = (
            f"{len(parameters[0])} categories" if name == "Categorical" else ", ".join(map(str, parameters))
        )
        label = f"{name}({shown})"
        for kind in ("known", "traced", "varying"):
            results = race({make: make(name, parameters, kind) for make in (by_simjax, by_numpy)}, repeats=3)
            seconds, compilation, mean = results[by_simjax]
            ours, theirs = 1e9 * seconds / REPLICATIONS / STEPS, 1e9 * results[by_numpy][0] / NUMPY_DRAWS
            print(
                f"{label:28}{kind:8}{ours:6.1f} ns, NumPy {theirs:6.1f} ns: {theirs / ours:4.1f} times "
                f"(target 1: {'met' if ours <= theirs else 'MISSED'}), compiles in {compilation:.1f} s, mean {mean:.4g}"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
