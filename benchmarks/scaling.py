"""The engine's overheads: time and memory against n, a long horizon in reverse mode, small steps, start-up."""

import resource
import subprocess
import sys
import time

TASKS = {}


def task(function):
    TASKS[function.__name__] = function
    return function


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@task
def start_up():
    start = time.perf_counter()
    import jax  # noqa: F401

    middle = time.perf_counter()
    import simjax  # noqa: F401

    print(f"import: JAX {middle - start:.2f} s, then simjax {time.perf_counter() - middle:.2f} s")


@task
def sample_size():
    import jax
    from timing import race

    import simjax as sj

    problem, seen = sj.problems.queue(customers=100, warmup=0), []
    for n in (400_000, 4_000_000):
        results = race(
            {n: lambda n=n: sj.gradient(problem.model, 0.4, jax.random.key(0), n=n, args=problem.args)}, 2
        )
        seen.append((results[n][0], peak_megabytes()))
    (short, small), (long, large) = seen
    print(
        f"ten times the replications: {long / short:.2f} times as long, peak memory {small:.0f} then {large:.0f} MB"
    )


@task
def long_horizon():
    import jax
    import jax.numpy as jnp
    from timing import once

    import simjax as sj

    def step(gains, levels, rng):
        shock, rng = rng.draw(sj.dist.Normal())
        levels = jnp.tanh(gains * levels + shock)
        return levels, jnp.mean(levels**2), rng

    model = sj.Chain(jnp.zeros(1000), step).long_run(100_000)
    seconds, _ = once(lambda: sj.gradient(model, jnp.full(1000, 0.5), jax.random.key(0), n=16))
    print(
        f"1e5 steps, 1,000 parameters, 16 replications: {seconds:.1f} s, peak memory {peak_megabytes():.0f} MB"
    )


@task
def small_step():
    import jax
    from timing import race

    import simjax as sj

    problem, steps = sj.problems.eckman_quadratic(), 100_000
    for batch in (1, 64):
        solver = sj.SA(steps=steps, batch=batch)
        ((seconds, compilation, _),) = race(
            {batch: lambda s=solver: sj.solve(problem, jax.random.key(0), s)}, 2
        ).values()
        print(
            f"SA with batches of {batch}: {1e6 * seconds / steps:.1f} µs a step, compiles in {compilation:.1f} s"
        )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        TASKS[sys.argv[1]]()
    else:  # each in a process of its own, so that peak memory and import time are its own
        for name in TASKS:
            subprocess.run([sys.executable, __file__, name], check=True)
