"""A stochastic activity network: SimOpt's SAN-1."""

import functools
import graphlib
from typing import Any

import jax.numpy as jnp
import numpy as np

import simjax as sj

_ARCS = (
    (1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8), (6, 9), (7, 8), (8, 9),
)  # fmt: skip


@functools.cache
def _project(arcs: tuple) -> sj.Model:
    before = {end: [start for start, other in arcs if other == end] for _, end in arcs}
    try:
        nodes = list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError as error:
        raise ValueError(f"arcs must not form a cycle, as they do through {error.args[1]}") from None

    @sj.model
    def project(means: Any, rng: sj.Stream, costs: Any) -> Any:
        reached: dict = dict.fromkeys(nodes, 0.0)
        for k in sorted(range(len(arcs)), key=lambda k: nodes.index(arcs[k][0])):
            duration, rng = rng.draw(sj.dist.Exponential(mean=means[k]))
            start, end = arcs[k]
            reached[end] = jnp.maximum(reached[end], reached[start] + duration)
        return functools.reduce(jnp.maximum, reached.values()) + jnp.sum(costs / means), rng

    return project


def activity_network(*, arcs: Any = _ARCS, costs: Any = 1.0) -> sj.Problem:
    """Choose each task's mean duration x, to minimise the project's length plus `sum(costs / x)`.

    Durations are independent exponentials. A task starts once every task that ends at its first node is done.

    Args:
        arcs: the tasks, as `(from, to)` pairs of nodes with no cycle.
        costs: one positive number, or one for each task.

    >>> problem = sj.problems.activity_network()
    >>> round(float(sj.estimate(problem.model, problem.x0, jax.random.key(0), n=100_000, args=problem.args).mean))
    54
    """
    if np.ndim(arcs) != 2 or np.shape(arcs)[1] != 2:
        raise ValueError(f"arcs must be a list of (from, to) pairs, got {arcs!r}")
    arcs, costs = tuple(map(tuple, np.asarray(arcs).tolist())), np.asarray(costs, float)
    if costs.shape not in ((), (len(arcs),)) or not np.all(costs > 0):
        raise ValueError(
            f"costs must be one positive number, or one for each of the {len(arcs)} arcs, got {costs}"
        )
    start, names = np.full(len(arcs), 8.0), [f"{start} to {end}" for start, end in arcs]
    return sj.Problem(_project(arcs), start, feasible=sj.Box(0.01), args=(costs,), convex=True, names=names)
