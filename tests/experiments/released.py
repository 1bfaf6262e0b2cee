"""The sweeps whose folders, in `released_folders/`, were written by simjax 0.1.0 in float32.

The folders named `partial_*` lack the last chunk, as after a kill.
"""

import jax
import jax.numpy as jnp

import simjax as sj


def profit_at(cost):
    @sj.model
    def profit(stock, rng, price):
        demand, rng = rng.draw(sj.dist.Exponential(mean=10.0))
        return price * jnp.minimum(stock, demand) - cost * stock, rng

    return profit


def misfit_with(chance):
    @sj.model
    def misfit(x, rng, trials):
        count, rng = rng.draw(sj.dist.Binomial(trials, chance))
        return (x["level"] - count) ** 2 + ((x["pair"] - 1) ** 2).sum(), rng

    return misfit


STOCK = sj.Problem(profit_at(1.0), 5.0, feasible=sj.Box(0, 100), maximize=True, args=(3.0,))
COUNT = sj.Problem(misfit_with(0.3), {"level": 1.0, "pair": [0.0, 2.0]}, args=(10,))


def stock(folder, problem=STOCK, seed=0, prices=(2.0, 5.0), solver=None):
    solver = solver or sj.SA(0.5, steps=12, batch=4)
    grid = {"args": {"price": prices}, "seeds": 3, "report_n": 1024, "chunk": 2, "history": True}
    return sj.sweep(problem, jax.random.key(seed), solver, **grid, checkpoint=folder)


def count(folder, problem=COUNT):
    grid = {"args": {"trials": [10, 40]}, "seeds": 2, "report_n": 512, "chunk": 2}
    return sj.sweep(problem, jax.random.key(0), sj.SAA(64), **grid, checkpoint=folder)
