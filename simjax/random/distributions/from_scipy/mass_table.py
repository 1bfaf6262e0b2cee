"""Laws that are flat on each of a list of blocks: a law of counts, or a histogram."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from simjax.random.distributions.continuous.edges import in_float32
from simjax.random.distributions.distribution import Shape
from simjax.random.distributions.tails import NEVER, Tails, both_tails, log_complement, log_or_never
from simjax.records import Array

_SINGLES = (
    4096  # counts this near the centre or an end have a block each; further out, blocks widen in proportion
)
_LARGEST_INT32 = 2**31 - 2
_RAREST_DRAW = 3e-8  # the upper tail that no float32 uniform reaches
_DEEPEST = -600.0


@dataclass(frozen=True, eq=False)
class _Table:
    edges: np.ndarray  # block k holds from edges[k] up to, but not including, edges[k + 1]
    log_masses: np.ndarray
    log_below: np.ndarray  # at each edge
    log_above: np.ndarray


class Blocks(Tails):
    """It has no parameters: the table is a constant of the compiled program."""

    def __init__(self, name: str, edges: np.ndarray, log_masses: np.ndarray) -> None:
        log_masses = np.maximum(log_masses - np.logaddexp.reduce(log_masses), NEVER)
        below = np.logaddexp.accumulate(np.append(NEVER, log_masses))
        above = np.logaddexp.accumulate(np.append(NEVER, log_masses[::-1]))[::-1]
        self.name, self.table = name, _Table(edges, log_masses, below, above)

    def __repr__(self) -> str:
        return f"scipy.stats.{self.name}"

    @property
    def discrete(self) -> bool:
        return self.table.edges.dtype.kind == "i"

    @property
    def has_gaps(self) -> bool:
        return bool((np.diff(np.flatnonzero(self.table.log_masses > NEVER)) > 1).any())

    @property
    def batch_shape(self) -> Shape:
        return ()

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return _DEEPEST, _DEEPEST

    def requirements(self) -> dict[str, Array]:
        if not self.discrete:
            return {}
        outside = abs(self.table.edges[1:]) > _LARGEST_INT32
        return in_float32(
            f"a law whose counts fit in 32 bits, unlike this {self.name}",
            lambda: np.exp(self.table.log_masses[outside]).sum() < _RAREST_DRAW,
        )

    @property
    def _edges(self) -> Array:
        narrow = self.discrete and jnp.result_type(int) == np.int32
        return jnp.asarray(
            np.clip(self.table.edges, -_LARGEST_INT32, _LARGEST_INT32) if narrow else self.table.edges
        )

    def _block(self, index: Array) -> list[Array]:
        """Its start, width and log-probability, and the log-probabilities below and above it."""
        table = self.table
        columns = (
            self._edges[:-1],
            np.diff(table.edges) * 1.0,
            table.log_masses,
            table.log_below[:-1],
            table.log_above[1:],
        )
        return [jnp.take(jnp.asarray(column), index, mode="clip") for column in columns]

    def quantile(self, u: Array) -> Array:
        u = jnp.asarray(u, float)
        return self.tail_quantile(jnp.maximum(log_or_never(jnp.where(u > 0.5, 1 - u, u)), _DEEPEST), u > 0.5)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        log_odds = jnp.where(upper, -1, 1) * (log_tail - log_complement(log_tail))
        index = jnp.searchsorted(jnp.asarray((self.table.log_below - self.table.log_above)[1:-1]), log_odds)
        start, width, log_mass, below, above = self._block(index)
        share = jnp.exp(log_tail - log_mass) - jnp.exp(jnp.where(upper, above, below) - log_mass)
        offset = width * jnp.where(upper, 1 - share, share)
        return start + (
            jnp.clip(jnp.floor(offset), 0, width - 1).astype(start.dtype) if self.discrete else offset
        )

    def _locate(self, value: Array) -> tuple[Array, list[Array]]:
        """How far into its block a value lies, and that block."""
        value, edges = jnp.asarray(value), self._edges
        if self.discrete and jnp.issubdtype(value.dtype, jnp.inexact):
            value = jnp.clip(jnp.floor(value), edges[0] - 1.0, edges[-1] * 1.0).astype(edges.dtype)
        block = self._block(jnp.searchsorted(edges[1:-1], value, side="right"))
        return value - block[0], block

    def log_prob(self, value: Array) -> Array:
        offset, (_, width, log_mass, _, _) = self._locate(value)
        inside = (offset < width) & (value == jnp.floor(value)) if self.discrete else offset <= width
        return jnp.where(inside & (offset >= 0) & (log_mass > NEVER), log_mass - jnp.log(width), -jnp.inf)

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        offset, (_, width, log_mass, below, above) = self._locate(value)
        taken = jnp.clip(offset + 1.0 * self.discrete, 0, width)
        upper = above < below
        beyond, share = jnp.where(upper, above, below), jnp.where(upper, width - taken, taken) / width
        # The sum is taken outside the logs, so that a share of zero keeps its derivative.
        unit = jnp.maximum(beyond, log_mass)
        return both_tails(
            unit + log_or_never(jnp.exp(beyond - unit) + share * jnp.exp(log_mass - unit)), upper
        )

    def cdf(self, value: Array) -> Array:
        return jnp.exp(self.log_tails(value)[0])

    def sf(self, value: Array) -> Array:
        return jnp.exp(self.log_tails(value)[1])


def _ladder(longest: float) -> np.ndarray:
    """Distances up to `longest`: every one at first, and then in a fixed ratio."""
    rungs = max(int(_SINGLES * np.log(max(longest, 1) / _SINGLES)) + 2, 0)
    far = _SINGLES * np.exp(np.arange(rungs) / _SINGLES)
    return np.append(np.arange(_SINGLES), far).astype(np.int64)


def tabulate_masses(
    name: str, support: tuple, log_mass: Callable, quantile: Callable, mean: Callable
) -> Blocks:
    low, high = support
    with np.errstate(all="ignore"):
        # SciPy finds a quantile by adding up probabilities, which a heavy tail would make endless.
        starts_here = np.isfinite(low) and np.exp(log_mass(low + np.arange(64))).sum() > 1e-3
        try:
            centre = int(low if starts_here else quantile(0.5))
        except RuntimeError:  # its search fails for some laws that have no lower end
            centre = int(mean())
        ends = []
        for side, end in ((-1, low), (1, high)):
            distance = 16
            while (
                distance < min(abs(end - centre), 2**52)
                and (log_mass(centre + side * (distance + np.arange(4))) > _DEEPEST).any()
            ):
                distance *= 2
            ends.append(centre + side * int(min(distance, abs(end - centre))))
        first, last = ends[0], ends[1] + 1
        steps = _ladder(last - first)
        parts = [centre - steps, centre + steps, [first, last]]
        parts += [first + steps] * bool(first == low) + [last - steps] * bool(last == high + 1)
        edges = np.unique(np.clip(np.concatenate(parts), first, last))
        widths = np.diff(edges)
        middles = np.stack([edges[:-1] + (widths - 1) // 2, edges[:-1] + widths // 2])
        heights = np.nan_to_num(log_mass(middles), nan=-np.inf, neginf=-np.inf)
        log_masses = np.logaddexp(*heights) + np.log(widths / 2)
        total = np.exp(log_masses).sum()
    if not abs(total - 1) < 1e-6:
        raise ValueError(
            f"SciPy's {name} cannot be drawn: the probabilities of the counts that float64 holds add up to "
            f"{total:.7g}. Subclass sj.dist.Distribution, or resample its draws with sj.dist.Empirical."
        )
    return Blocks(name, edges, log_masses)
