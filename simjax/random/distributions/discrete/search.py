"""Quantiles of counts by searching: a table of the distribution function, or the function itself."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.threefry import stored
from simjax.records import Array, float_type

_SHORT_TABLE = 48  # comparing with every entry beats a binary search up to here


def edges_of(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """A distribution function from its two tails, rounded down so that comparing with a uniform is exact."""
    tie = 1e-14  # a level that equals a value of the function on paper must not pass it
    exact = np.where(below < 0.5, below * (1 + tie), 1 - above * (1 - tie))
    edges = exact.astype(float_type())
    return np.where(edges > exact, np.nextafter(edges, edges.dtype.type(0)), edges)


@jax.jit
def _bisect(edges: Array, u: Array) -> Array:
    size = 2 ** len(edges).bit_length()
    edges, count = (
        jnp.pad(edges, (0, size - len(edges)), constant_values=np.inf),
        jnp.zeros(u.shape, np.uint32),
    )
    while size := size // 2:
        edge = edges.at[count + (size - 1)].get(mode="promise_in_bounds")
        count = lax.select(edge < u, count + size, count)
    return count.astype(int)


def look_up(edges: Array, u: Array) -> Array:
    """How many of the increasing `edges` are below `u`."""
    u = jnp.asarray(u, float)
    if len(edges) > _SHORT_TABLE:
        return _bisect(edges, u)
    count, one = jnp.zeros(u.shape, int), jnp.ones(u.shape, int)
    for edge in edges:
        count = lax.select(lax.gt(u, edge), lax.add(count, one), count)
    return stored(count)


def search(
    tails: Callable[[Array], tuple[Array, Array]], u: Array, guess: Array, unsure: Array, most: Array
) -> Array:
    """The least count up to `most` whose distribution function reaches `u`.

    Where `unsure`, it moves from the guess in doubling steps, and then bisects. `tails` gives the chances of at
    most a count and of more, and is never used at `most`.
    """

    def narrow(state: tuple) -> tuple:
        short, ample, probe, step = state
        below, above = tails(probe)
        enough, is_open = jnp.where(u > 0.5, above <= 1 - u, below >= u), ample - short > 1
        short, ample = jnp.where(is_open & ~enough, probe, short), jnp.where(is_open & enough, probe, ample)
        move = jnp.minimum(step, (ample - short) // 2)
        return short, ample, jnp.maximum(jnp.where(enough, ample - move, short + move), 0), 2 * move

    guess = jnp.clip(guess, 0, most)
    short, ample = jnp.where(unsure, -1, guess - 1), jnp.where(unsure, most, guess)
    start = jnp.broadcast_arrays(short, ample, jnp.clip(most - 1, 0, guess), jnp.ones_like(guess))
    return lax.while_loop(lambda state: jnp.any(state[1] - state[0] > 1), narrow, tuple(start))[1]
