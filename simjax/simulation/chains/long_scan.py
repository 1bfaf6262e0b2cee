"""A scan whose reverse-mode memory grows like the square root of its length."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from simjax.records import PyTree
from simjax.simulation.chains.running_sum import BLOCK, settle_all

_MOST_BLOCKS = 1024


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], init: PyTree, xs: PyTree = None, length: int | None = None
) -> tuple[Any, Any]:
    """`jax.lax.scan` with the same results, rematerialised for long horizons.

    Reverse mode keeps the carry at a few times √length steps and recomputes the rest, where `lax.scan` keeps every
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
    return scan_in_blocks(step, init, xs, length, rematerialise=True)


def scan_in_blocks(
    step: Callable[[Any, Any], tuple[Any, Any]], init: PyTree, xs: PyTree, length: int, rematerialise: bool
) -> tuple[Any, Any]:
    """A loop over blocks of steps, which settles the running sums in the carry after each.

    Reverse mode adds up the derivatives of a loop's turns plainly, so a long loop over blocks is itself cut up.
    """
    largest = min(math.isqrt(length), BLOCK) if rematerialise else BLOCK
    smallest = largest // 2 if rematerialise else 8
    # A length that divides evenly needs no second copy of the step for the remainder.
    inner = next((size for size in range(largest, smallest, -1) if length % size == 0), largest)
    outer, rest = divmod(length, inner)

    def saved(function: Callable) -> Callable:
        return jax.checkpoint(function, prevent_cse=False) if rematerialise else function

    saved_step = saved(step)

    def stretch(carry: PyTree, part: PyTree) -> tuple[Any, Any]:
        carry, ys = lax.scan(saved_step, carry, part, length=inner)
        return settle_all(carry), ys

    blocks = jax.tree.map(lambda leaf: leaf[: outer * inner].reshape(outer, inner, *leaf.shape[1:]), xs)
    if outer > _MOST_BLOCKS:
        carry, ys = scan_in_blocks(stretch, init, blocks, outer, rematerialise)
    else:
        carry, ys = lax.scan(saved(stretch), init, blocks, length=outer)
    ys = jax.tree.map(lambda leaf: leaf.reshape(outer * inner, *leaf.shape[2:]), ys)
    if rest:
        carry, last = lax.scan(saved_step, carry, jax.tree.map(lambda leaf: leaf[-rest:], xs), length=rest)
        ys = jax.tree.map(lambda first, second: jnp.concatenate([first, second]), ys, last)
    return carry, ys
