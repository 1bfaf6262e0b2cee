"""Watching the draws of single replications, to say why a model fails."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax

from simjax.random.stream import Mode, Stream, in_mode
from simjax.records import Array, PyTree
from simjax.simulation.model import Model

_WATCHED_DRAWS = 300  # a call to the host for each draw is slow, and a faulty loop shows in its first turns


@dataclass
class Audit:
    spans: list[tuple[int, int]] = field(default_factory=list)  # first counter and length of each draw
    invalid: list[str] = field(default_factory=list)  # conditions on parameters that failed
    final_counter: int = 0

    @property
    def reused(self) -> bool:
        spans = sorted(self.spans)
        return any(a + length > b for (a, length), (b, _) in zip(spans, spans[1:], strict=False))

    @property
    def dropped(self) -> bool:
        return any(start + length > self.final_counter for start, length in self.spans)


def audit(model: Model, x: PyTree, args: tuple, streams: list[Stream], *, spans: bool) -> Iterator[Audit]:
    """Runs each stream on its own, so that only the branches taken are seen."""
    current = [Audit()]

    def note(length: int, texts: tuple[str, ...], counter: Array, holds: Array) -> None:
        if counter < _WATCHED_DRAWS and length:
            current[0].spans.append((int(counter), length))
        current[0].invalid += [text for text, ok in zip(texts, holds, strict=True) if not ok]

    def observer(counter: Array, length: int, conditions: dict[str, Array]) -> None:
        holds = jnp.array(list(conditions.values()), bool)
        report = functools.partial(jax.debug.callback, functools.partial(note, length, tuple(conditions)))
        watched = (counter < _WATCHED_DRAWS) if spans else ~holds.all()
        lax.cond(watched, report, lambda *_: None, counter, holds)

    @jax.jit
    def run(x: PyTree, args: tuple, rng: Stream) -> Array:
        return model.run(x, in_mode(rng, Mode("pathwise", observer=observer)), args, 0.0).rng.counter

    for rng in streams:
        current[0] = Audit()
        current[0].final_counter = int(run(x, args, rng))
        jax.effects_barrier()
        yield current[0]
