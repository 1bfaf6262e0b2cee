"""The gamma quantile as a spline surface over (shape, normal score).

Rejection samplers are slow on vector hardware and jump when the shape moves. A B-spline of
log(quantile / shape), fitted once to SciPy, costs a few table reads and is twice differentiable in the shape.
"""

import functools
from math import comb, factorial

import jax
import jax.numpy as jnp
import numpy as np

from simjax.random.fast_log import horner
from simjax.records import Array

SMALLEST_SHAPE = 1e-4
_SERIES_SHAPE = 1e5  # above it the Cornish-Fisher series is the more accurate
_WIDEST_SCORE = 37.0  # tail probabilities of 1e-300
_MARGIN = 24  # nodes beyond the range, over which the spline's end effects die out
_SHAPE_STEP, _SCORE_STEP = 1 / 8, 1 / 32
_KNEE = 4.0  # nodes thin out beyond this score


def _squeeze(score: Array) -> Array:
    return score / jnp.sqrt(jnp.sqrt(1 + (score / _KNEE) ** 2))


def _unsqueeze(position: np.ndarray) -> np.ndarray:
    half = position**2 / (2 * _KNEE**2)
    return position * np.sqrt(half + np.sqrt(half**2 + 1))


def _series(shape: Array, z: Array) -> Array:
    """quantile / shape - 1 for large shapes."""
    terms = [0.0, z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, -(3 * z**4 + 7 * z**2 - 16) / 810]
    return horner(terms, shape**-0.5)


def _exact_log_ratio(shape: np.ndarray, z: np.ndarray) -> np.ndarray:
    from scipy import special

    shape, z = np.broadcast_arrays(shape, z)
    with np.errstate(all="ignore"):
        tail = special.ndtr(-np.abs(z))
        log_x = np.empty(z.shape)
        log_x[z < 0] = np.log(special.gammaincinv(shape[z < 0], tail[z < 0]))
        log_x[z >= 0] = np.log(special.gammainccinv(shape[z >= 0], tail[z >= 0]))
        near_zero = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
        log_ratio = np.where(near_zero < -40, near_zero, log_x) - np.log(shape)
        return np.where(shape > _SERIES_SHAPE, np.log1p(_series(shape, z)), log_ratio)


@functools.cache
def _table(degree: int) -> tuple[np.ndarray, int, int]:
    """Spline coefficients, and the indices of the node at shape 1 and score 0."""
    from scipy import ndimage

    first = int(np.log(SMALLEST_SHAPE) / _SHAPE_STEP) - _MARGIN
    last = int(np.log(_SERIES_SHAPE) / _SHAPE_STEP) + _MARGIN
    half = int(_WIDEST_SCORE / (1 + (_WIDEST_SCORE / _KNEE) ** 2) ** 0.25 / _SCORE_STEP)
    shapes = np.exp(np.arange(first, last + 1) * _SHAPE_STEP)
    values = _exact_log_ratio(shapes[:, None], _unsqueeze(np.arange(-half, half + 1) * _SCORE_STEP))
    # Probabilities underflow past the widest score, so the margin there is extrapolated.
    values = np.pad(values, ((0, 0), (_MARGIN, _MARGIN)), "reflect", reflect_type="odd")
    return ndimage.spline_filter(values, order=degree), -first, half + _MARGIN


@functools.cache
def _basis(degree: int) -> list[list[float]]:
    """For each node under a uniform B-spline, its weight as a polynomial in the offset within the cell."""
    return [
        [
            comb(degree, power)
            * sum(
                (-1) ** j * comb(degree + 1, j) * (degree - node - j) ** (degree - power)
                for j in range(degree - node + 1)
            )
            / factorial(degree)
            for power in range(degree + 1)
        ]
        for node in range(degree + 1)
    ]


def _cell(position: Array, origin: int, degree: int) -> tuple[Array, list[Array]]:
    corner = jnp.floor(position)
    weights = [horner(polynomial, position - corner) for polynomial in _basis(degree)]
    return corner.astype(np.int32) + (origin - degree // 2), weights


@jax.jit
def gamma_log_ratio(shape: Array, score: Array) -> Array:
    """log(x / shape), where a unit gamma is below x as often as a standard normal is below `score`."""
    dtype = jnp.result_type(shape, score, float)
    degree = 5 if dtype == np.float64 else 3
    table, shape_origin, score_origin = _table(degree)
    flat = jnp.asarray(table.ravel().astype(dtype))
    score = jnp.clip(score, -_WIDEST_SCORE, _WIDEST_SCORE)
    large = shape > _SERIES_SHAPE
    log_shape = jnp.log(jnp.where(large, _SERIES_SHAPE, shape))
    row, row_weights = _cell(log_shape / _SHAPE_STEP, shape_origin, degree)
    column, column_weights = _cell(_squeeze(score) / _SCORE_STEP, score_origin, degree)
    corner = row * table.shape[1] + column

    def along_row(i: int) -> Array:
        nodes = (flat.take(corner + (i * table.shape[1] + j), mode="clip") for j in range(degree + 1))
        return sum(weight * node for weight, node in zip(column_weights, nodes, strict=True))

    spline = sum(weight * along_row(i) for i, weight in enumerate(row_weights))
    excess = _series(jnp.maximum(shape, _SERIES_SHAPE), score)
    return jnp.where(large, horner([0, 1, -1 / 2, 1 / 3, -1 / 4, 1 / 5, -1 / 6], excess), spline)
