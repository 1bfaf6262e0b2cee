"""Chains run to a stopping time, with one cycle starting where the last one ends so that lanes stay busy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.stream import Stream, excess_weight, weigh
from simjax.records import Array, PyTree, replace, select
from simjax.simulation.chains.transitions import Transitions, zero
from simjax.simulation.model import Model, Outcome, as_cost, scalar


class _Lane(NamedTuple):
    state: PyTree
    rng: Stream
    cost: Array
    length: Array
    age: Array  # steps in this cycle
    progress: Array  # towards the end of the replication
    weight_sums: Array
    busy: Array


def _new_lane(transitions: Transitions, x: PyTree, rng: Stream, args: tuple, restarts: bool) -> _Lane:
    state, rng = transitions.begin(x, rng, args)
    sums = (zero(), zero(), zero()) if rng.mode.reweighting and restarts else None
    return _Lane(state, rng, zero(), zero(), np.int32(0), np.int32(0), sums, np.True_)


def _holds(test: Callable[[PyTree], Array], state: PyTree) -> Array:
    verdict = jnp.asarray(test(state))
    if verdict.shape != ():
        raise ValueError(f"a chain's stopping test must return one True or False, got shape {verdict.shape}")
    return verdict.astype(bool)


def _turn_over(
    transitions: Transitions, x: PyTree, args: tuple, before: Stream, lane: _Lane, ended: Array
) -> _Lane:
    """Where a cycle has ended, starts the next with a clean likelihood ratio."""
    rng, clean = lane.rng, zero()
    state, fresh = transitions.begin(x, replace(rng, log_weight=clean, log_importance=clean), args)
    sums = lane.weight_sums
    if sums is not None:
        weight = jnp.where(ended, jnp.exp(rng.log_weight), 0)
        sums = (sums[0] + ended, sums[1] + weight, sums[2] + weight**2)
    weights = {
        "log_weight": jnp.where(ended, fresh.log_weight, rng.log_weight),
        "log_importance": rng.log_importance,
    }
    # Left untouched where no draw has a proposal, the compiler sees that it stays zero and drops its exponential.
    if rng.log_importance is not before.log_importance or fresh.log_importance is not clean:
        weights["log_importance"] = jnp.where(ended, fresh.log_importance, rng.log_importance)
    return lane._replace(
        state=select(ended, state, lane.state),
        rng=replace(fresh, **weights),
        age=jnp.where(ended, 0, lane.age),
        weight_sums=sums,
    )


def _outcome(lane: _Lane, cost: Array, length: Array, finished: Array) -> Outcome:
    sums = None if lane.weight_sums is None else jnp.stack(lane.weight_sums)
    return Outcome(cost, lane.rng, length, ~finished & jnp.isfinite(cost), sums)


@dataclass(frozen=True, repr=False)
class Episodes(Model):
    transitions: Transitions
    stop: Callable[[PyTree], Array]
    terminal: Callable[..., Array] | None
    episodes: int
    max_steps: int

    def __post_init__(self) -> None:
        vars(self).update(restarts=self.episodes > 1)

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        def close(before: Stream, lane: _Lane) -> _Lane:
            ended = _holds(self.stop, lane.state)
            last = 0.0 if self.terminal is None else scalar(as_cost(self.terminal(x, lane.state, *args)))
            final = weigh(lane.rng, last, 0.0) - baseline * excess_weight(lane.rng)
            progress = lane.progress + ended
            busy = (progress < self.episodes) & (ended | (lane.age < self.max_steps))
            lane = lane._replace(cost=lane.cost + jnp.where(ended, final, 0), progress=progress, busy=busy)
            return _turn_over(self.transitions, x, args, before, lane, ended) if self.restarts else lane

        def step(lane: _Lane) -> _Lane:
            state, cost, _, rng = self.transitions.take(x, lane.state, lane.rng, args)
            moved = lane._replace(
                state=state, rng=rng, cost=lane.cost + weigh(rng, cost, 0.0), age=lane.age + 1
            )
            # An episode may start in a state where it stops.
            waiting = lane._replace(rng=replace(lane.rng, counter=rng.counter))
            return close(lane.rng, select(_holds(self.stop, lane.state), waiting, moved))

        lane = lax.while_loop(
            lambda lane: lane.busy, step, _new_lane(self.transitions, x, rng, args, self.restarts)
        )
        return _outcome(lane, lane.cost / self.episodes, None, lane.progress >= self.episodes)


@dataclass(frozen=True, repr=False)
class Regenerative(Model):
    """The number of cycles in a replication is a stopping time, so by Wald's identity the ratio is unchanged."""

    transitions: Transitions
    regenerates: Callable[[PyTree], Array]
    steps: int
    max_steps: int

    is_ratio = True
    restarts = True

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        def step(lane: _Lane) -> _Lane:
            state, cost, duration, rng = self.transitions.take(x, lane.state, lane.rng, args)
            cost = lane.cost + weigh(rng, cost - baseline * duration, 0.0)
            length, age, progress = lane.length + weigh(rng, duration, 0.0), lane.age + 1, lane.progress + 1
            ended = _holds(self.regenerates, state)
            busy = jnp.where(ended, progress < self.steps, age < self.max_steps)
            return _turn_over(
                self.transitions,
                x,
                args,
                lane.rng,
                _Lane(state, rng, cost, length, age, progress, lane.weight_sums, busy),
                ended,
            )

        lane = lax.while_loop(
            lambda lane: lane.busy, step, _new_lane(self.transitions, x, rng, args, self.restarts)
        )
        return _outcome(lane, lane.cost, lane.length, lane.age == 0)
