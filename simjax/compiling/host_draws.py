"""Noticing a draw from NumPy or `random` while a model is traced, which would become a constant of its program."""

import contextlib
import random
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from simjax.compiling.snapshot import is_library

# A generator made on the spot leaves no trace, so it is known by name, in code that really ran.
_MAKERS = {
    "default_rng",
    "RandomState",
    "PCG64",
    "MT19937",
    "Philox",
    "SFC64",
    "Random",
    "SystemRandom",
    "rvs",
}


def _state(generator: Any) -> Any:
    if isinstance(generator, random.SystemRandom):
        return None
    if generator is random or isinstance(generator, random.Random):
        return generator.getstate()
    state = (
        generator.bit_generator.state
        if isinstance(generator, np.random.Generator)
        else generator.get_state(legacy=False)
    )
    inner = [np.asarray(part).tolist() for part in state["state"].values()]
    return inner, [np.asarray(part).tolist() for name, part in state.items() if name != "state"]


@contextlib.contextmanager
def _seeing_makers(notice: Callable[[], None]) -> Iterator[None]:
    def on_event(frame: FrameType, event: str, _: Any) -> None:
        if event != "call" or is_library(frame.f_globals.get("__name__")):
            return
        names = frame.f_code.co_names
        # Seeding can bring the global generator back to the state that it had.
        reseeds = "seed" in names and "random" in names and "jax" not in names
        if reseeds or not _MAKERS.isdisjoint(names):
            notice()

    sys.setprofile(on_event)
    try:
        yield
    finally:
        sys.setprofile(None)


@contextlib.contextmanager
def noticing(generators: list[Any], names: set[str], notice: Callable[[], None]) -> Iterator[None]:
    """Calls `notice` if the block draws. `generators` and `names` are those that the user's code can reach."""
    watched = [np.random, random, *generators]
    before = [_state(generator) for generator in watched]
    closely = not names.isdisjoint({*_MAKERS, "seed"}) and sys.getprofile() is None
    with _seeing_makers(notice) if closely else contextlib.nullcontext():
        yield
    if before != [_state(generator) for generator in watched]:
        notice()
