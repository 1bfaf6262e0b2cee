"""A scan whose reverse-mode memory grows like the square root of its length."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from simjax.records import PyTree


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], init: PyTree, xs: PyTree = None, length: int | None = None
) -> tuple[Any, Any]:
    """`jax.lax.scan` with the same results, rematerialised for long horizons.

    Reverse mode keeps the carry at about 2 √length steps and recomputes the rest, where `lax.scan` keeps every
    intermediate value of every step. Forward mode and plain runs cost the same as before.

    >>> total, _ = sj.scan(lambda total, _: (total + 1.0, None), 0.0, length=10_000)
    >>> float(total)
    10000.0
    """
    lengths = {len(leaf) for leaf in jax.tree.leaves(xs)} | ({length} if length is not None else set())
    if len(lengths) != 1:
        raise ValueError(f"scan needs one length, from xs or from length=, got {sorted(lengths) or 'none'}")
    (length,) = lengths
    if length == 0:
        return lax.scan(step, init, xs, length=0)
    root = math.isqrt(length)
    # A length that divides evenly needs no second copy of the step for the remainder.
    inner = next((size for size in range(root, root // 2, -1) if length % size == 0), root)
    outer, rest = divmod(length, inner)
    saved_step = jax.checkpoint(step, prevent_cse=False)

    def stretch(carry: PyTree, part: PyTree) -> tuple[Any, Any]:
        return lax.scan(saved_step, carry, part, length=inner)

    blocks = jax.tree.map(lambda leaf: leaf[: outer * inner].reshape(outer, inner, *leaf.shape[1:]), xs)
    carry, ys = lax.scan(jax.checkpoint(stretch, prevent_cse=False), init, blocks, length=outer)
    ys = jax.tree.map(lambda leaf: leaf.reshape(outer * inner, *leaf.shape[2:]), ys)
    if rest:
        carry, last = lax.scan(saved_step, carry, jax.tree.map(lambda leaf: leaf[-rest:], xs), length=rest)
        ys = jax.tree.map(lambda first, second: jnp.concatenate([first, second]), ys, last)
    return carry, ys
