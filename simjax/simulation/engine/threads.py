"""Running compiled calls side by side, which is how one CPU device comes to use every core."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from simjax.records import float_type

T = TypeVar("T")


@functools.cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """Threads worth using: one for each core on a CPU, and one on an accelerator."""
    return _cores() if jax.default_backend() == "cpu" and not jax.config.values["jax_disable_jit"] else 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_cores(), "simjax")


def in_threads(call: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`call` on each item, finished. It must be compiled already, and hold no tracer."""
    wide = float_type() == np.float64

    def finish(item: Any) -> T:
        with jax.enable_x64(wide):  # the setting is local to a thread
            return jax.block_until_ready(call(item))

    return list(_pool(os.getpid()).map(finish, items))
