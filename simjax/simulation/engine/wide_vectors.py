"""Compiling for 512-bit vectors, which XLA leaves unused by default on processors that have them."""

import functools
from collections.abc import Callable

import jax
import numpy as np

_OPTIONS: dict = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _options() -> dict | None:
    """XLA's options come and go, so a version without this one runs as it would have."""
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return None
    return _OPTIONS


@functools.cache
def with_wide_vectors(function: Callable, static_argnums: tuple[int, ...]) -> Callable:
    """`jax.jit` for eager calls only: JAX refuses compiler options inside another `jit`."""
    return jax.jit(function, static_argnums=static_argnums, compiler_options=_options())
