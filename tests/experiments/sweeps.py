"""Small sweeps that the tests share, so that each is compiled once."""

import jax
import jax.numpy as jnp

import simjax as sj

KEY = jax.random.key(0)


@sj.model
def miss(x, rng, target, noise):
    error, rng = rng.draw(sj.dist.Normal(0.0, 1.0))
    return (x - jnp.sqrt(target) - noise * error) ** 2 / 2, rng


PROBLEM = sj.Problem(miss, 0.0, args=(1.0, 1.0))
SOLVER = sj.SA(steps=8, batch=4, average=False)
GRID = {
    "args": {"target": [1, 4, 9], "noise": [0.0, 0.5]},
    "starts": [0, 10],
    "step_sizes": [0.25, 0.5],
    "seeds": 2,
}


def run(problem=PROBLEM, key=KEY, **changes):
    return sj.sweep(problem, key, SOLVER, **{**GRID, "report_n": 64, "chunk": 10, **changes})
