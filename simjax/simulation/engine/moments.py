"""Streaming means and covariances."""

import functools
from collections.abc import Iterable

import numpy as np

from simjax.compiling.algebra import narrow, widen
from simjax.compiling.namespace import on_host, product, xp
from simjax.records import Array, float_type, record, replace

NO_FAILURE = np.iinfo(np.int32).max


@record
class Moments:
    """Moments of independent observations of a vector, and a tally of the replications that failed."""

    count: Array
    mean: Array
    scatter: Array  # summed products of deviations: a matrix, or only its diagonal
    mean_carry: Array  # what rounding dropped from the running sums, which matters over 1e8 in float32
    scatter_carry: Array
    nonfinite: Array
    unfinished: Array
    first_failure: Array
    single: Array = None  # the variance of one replication, where a design makes `scatter` say nothing of it

    @property
    def covariance(self) -> Array:
        """Of the mean."""
        count = self.count.astype(self.mean.dtype)
        return self.scatter / count / (count - 1)

    @property
    def variance(self) -> Array:
        covariance = self.covariance
        return xp.diagonal(covariance) if covariance.ndim == 2 else covariance


def empty(width: int, full: bool) -> Moments:
    vector = xp.zeros(width, float_type())
    scatter = xp.zeros((width, width), float_type()) if full else vector
    zero = xp.zeros((), np.int32)
    return Moments(zero, vector, scatter, vector, scatter, zero, zero, zero + NO_FAILURE)


def of_columns(columns: Array, used: Array, full: bool) -> Moments:
    """Moments of the columns marked `used`, of which the first must be one unless none is."""
    count = used.sum(dtype=np.int32)
    # Summing differences from one observation keeps a large common offset out of the rounding.
    pivot = xp.where(used[0], columns[:, 0], 0)
    offset = xp.where(used, columns - pivot[:, None], 0).sum(1) / xp.maximum(count, 1)
    centred = xp.where(used, columns - pivot[:, None] - offset[:, None], 0)
    scatter = product(centred, centred.T) if full else (centred**2).sum(1)
    return replace(empty(len(columns), full), count=count, mean=pivot + offset, scatter=scatter)


def _add(total: Array, carry: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's compensated addition."""
    term = term + carry
    rounded = total + term
    return rounded, term - (rounded - total)


def merge(first: Moments, second: Moments) -> Moments:
    """Chan, Golub and LeVeque's pairwise update."""
    count = first.count + second.count
    share = second.count.astype(first.mean.dtype) / xp.maximum(count, 1).astype(first.mean.dtype)
    shift = second.mean - first.mean
    spread = xp.outer(shift, shift) if first.scatter.ndim == 2 else shift**2
    between = xp.where(first.count > 0, spread * (first.count.astype(share.dtype) * share), 0)
    mean, mean_carry = _add(first.mean, first.mean_carry, shift * share)
    scatter, scatter_carry = _add(first.scatter, first.scatter_carry, second.scatter + between)
    return Moments(
        count,
        mean,
        scatter,
        mean_carry,
        scatter_carry,
        first.nonfinite + second.nonfinite,
        first.unfinished + second.unfinished,
        xp.minimum(first.first_failure, second.first_failure),
    )


def total_on_host(parts: Iterable[Moments]) -> Moments:
    """Merges each part as it arrives."""

    def add(total: Moments, part: Moments) -> Moments:
        with on_host(), np.errstate(all="ignore"):
            return merge(total, part)

    return narrow(functools.reduce(add, map(widen, parts)))
