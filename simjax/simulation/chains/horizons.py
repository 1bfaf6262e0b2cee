"""Chains run for a fixed number of steps."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax

from simjax.random.stream import Stream, weigh
from simjax.records import Array, PyTree
from simjax.simulation.chains.long_scan import scan
from simjax.simulation.chains.transitions import Transitions, zero
from simjax.simulation.model import Model, Outcome, as_cost, scalar

_REMATERIALISE_FROM = 2048  # steps


def _repeat(step: Callable, carry: PyTree, steps: int) -> PyTree:
    loop = scan if steps >= _REMATERIALISE_FROM else lax.scan
    return loop(lambda carry, _: (step(carry), None), carry, length=steps)[0]


@dataclass(frozen=True, repr=False)
class Horizon(Model):
    transitions: Transitions
    steps: int
    terminal: Callable[..., Array] | None

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        share = baseline / self.steps if self.terminal is None else 0.0

        def step(carry: tuple) -> tuple:
            state, total, rng = carry
            state, cost, _, rng = self.transitions.take(x, state, rng, args)
            return state, total + weigh(rng, cost, share), rng

        state, rng = self.transitions.begin(x, rng, args)
        state, total, rng = _repeat(step, (state, zero(), rng), self.steps)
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
            cost += jnp.where(counted, weigh(rng, paid - baseline * duration, 0.0), 0)
            return count + 1, state, rng, cost, length + jnp.where(counted, weigh(rng, duration, 0.0), 0)

        _, state, rng, cost, length = _repeat(step, (0, *carry, zero(), zero()), skipped + steps)
        return (state, rng), jnp.stack([cost, length]) / steps

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        (_, rng), (cost, length) = self.stretch(
            x, self.transitions.begin(x, rng, args), args, baseline, self.steps, self.warmup
        )
        return Outcome(cost, rng, length) if self.is_ratio else Outcome(baseline + cost, rng)
