"""Chains run for a fixed number of steps."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from simjax.random.stream import Stream, weigh
from simjax.records import Array, PyTree
from simjax.simulation.chains.long_scan import scan_in_blocks
from simjax.simulation.chains.running_sum import BLOCK, RunningSum
from simjax.simulation.chains.transitions import Transitions
from simjax.simulation.model import Model, Outcome, as_cost, scalar

_REMATERIALISE_FROM = 2048  # steps


def _repeat(step: Callable, carry: PyTree, steps: int) -> PyTree:
    def turn(carry: PyTree, _: None) -> tuple[PyTree, None]:
        return step(carry), None

    if steps <= BLOCK:
        return lax.scan(turn, carry, length=steps)[0]
    return scan_in_blocks(turn, carry, None, steps, rematerialise=steps >= _REMATERIALISE_FROM)[0]


@dataclass(frozen=True, repr=False)
class Horizon(Model):
    transitions: Transitions
    steps: int
    terminal: Callable[..., Array] | None

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        share = baseline / self.steps if self.terminal is None else 0.0

        def step(carry: tuple) -> tuple:
            state, costs, rng = carry
            state, cost, _, rng = self.transitions.take(x, state, rng, args)
            return state, costs.plus(weigh(rng, cost, share)), rng

        state, rng = self.transitions.begin(x, rng, args)
        self.transitions.check_stream_lasts(x, state, rng, args, self.steps)
        state, costs, rng = _repeat(step, (state, RunningSum.empty(), rng), self.steps)
        total = costs.total
        if self.terminal is not None:
            total += weigh(rng, scalar(as_cost(self.terminal(x, state, *args))), baseline)
        return Outcome(total, rng)


@dataclass(frozen=True, repr=False)
class LongRun(Model):
    transitions: Transitions
    steps: int
    warmup: int

    def __post_init__(self) -> None:
        vars(self).update(is_ratio=self.transitions.timed)

    def stretch(
        self, x: PyTree, carry: tuple, args: tuple, baseline: Array, steps: int, skipped: int = 0
    ) -> tuple[tuple, Array]:
        """`(state, rng)` after `skipped + steps` steps, and over the last `steps` the means of
        cost less `baseline` times duration, and of duration.
        """

        def step(carry: tuple) -> tuple:
            count, state, rng, cost, length = carry
            state, paid, duration, rng = self.transitions.take(x, state, rng, args)
            counted = count >= skipped
            cost = cost.plus(jnp.where(counted, weigh(rng, paid - baseline * duration, 0.0), 0))
            length = length.plus(jnp.where(counted, weigh(rng, duration, 0.0), 0))
            return count + 1, state, rng, cost, length

        self.transitions.check_stream_lasts(x, carry[0], carry[1], args, self.warmup + self.steps)
        empty = RunningSum.empty()
        _, state, rng, cost, length = _repeat(step, (0, *carry, empty, empty), skipped + steps)
        return (state, rng), jnp.stack([cost.total, length.total]) / steps

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        (_, rng), (cost, length) = self.stretch(
            x, self.transitions.begin(x, rng, args), args, baseline, self.steps, self.warmup
        )
        return Outcome(cost, rng, length) if self.is_ratio else Outcome(baseline + cost, rng)
