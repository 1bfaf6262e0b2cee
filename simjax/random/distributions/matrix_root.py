"""A square root of a covariance matrix: Cholesky's, carried on past zero pivots where the matrix is singular."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.distributions.continuous.edges import nan_if
from simjax.records import Array, float_type, is_traced


class Root(NamedTuple):
    factor: Array  # times its transpose, the matrix; NaN unless that is positive semi-definite
    singular: Array


def _rounding(matrix: Array) -> float:
    """The share of a variance below which what is left of it is taken for zero."""
    return max(2 * len(matrix) ** 0.5 * float(np.finfo(matrix.dtype).eps), 1e-13)


def _eliminate(xp: Any, matrix: Array, rest: Array, factor: Array) -> tuple[Array, Array]:
    """Fills one column. Small pivots wait, since dividing by them would magnify rounding in the others."""
    variances = matrix.diagonal()
    shares = xp.where(factor.diagonal() > 0, 0, rest.diagonal() / xp.where(variances > 0, variances, np.inf))
    # A pivot may be 16 times smaller than the best, which leaves up to that much more rounding in the rest.
    usable = (shares > 16 * _rounding(matrix)) & (shares >= shares.max() / 16)
    pivot = usable.argmax()
    column = rest[:, pivot] / xp.sqrt(xp.where(usable.any(), rest[pivot, pivot], np.inf))
    column = xp.where(factor.diagonal() > 0, 0, column)
    return rest - xp.outer(column, column), xp.where(
        xp.arange(len(matrix)) == pivot, factor + column[:, None], factor
    )


def _checked(xp: Any, matrix: Array, rest: Array, factor: Array) -> Array:
    spreads = xp.sqrt(abs(matrix.diagonal()))
    allowed = max(1e-5, 32 * _rounding(matrix)) * xp.outer(spreads, spreads)
    return xp.where((abs(rest) <= allowed).all(), factor, np.nan)


def _is_regular(matrix: Array, factor: Array, share: float) -> Array:
    return (factor.diagonal() ** 2 > share * matrix.diagonal()).all()


def _known_root(matrix: np.ndarray) -> Root:
    matrix = matrix if matrix.dtype in (np.float32, np.float64) else matrix.astype(float)
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(matrix)
    if not _is_regular(matrix, factor, _rounding(matrix)):
        state = matrix, np.zeros_like(matrix)
        with np.errstate(invalid="ignore"):
            for _ in matrix:
                state = _eliminate(np, matrix, *state)
            factor = _checked(np, matrix, *state)
    # A spread that the draws' own rounding would blur has no usable density either.
    return Root(factor, ~_is_regular(matrix, factor, (1000 * float(np.finfo(float_type()).eps)) ** 2))


@jax.custom_jvp
def _traced_factor(matrix: Array) -> Array:
    def turn(state: tuple) -> tuple:
        return state[0] - 1, *_eliminate(jnp, matrix, *state[1:])

    plain = jnp.linalg.cholesky(matrix)
    regular = _is_regular(matrix, plain, _rounding(matrix))
    start = jnp.where(regular, 0, len(matrix)), matrix, jnp.zeros_like(matrix)
    _, rest, factor = lax.while_loop(lambda state: state[0] > 0, turn, start)
    return jnp.where(regular, plain, _checked(jnp, matrix, rest, factor))


@_traced_factor.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Cholesky's rule, in a basis that the missing columns complete. It holds while the rank stays the same."""
    factor, size = _traced_factor(*primals), len(primals[0])
    live, variances = factor.diagonal() > 0, primals[0].diagonal()
    basis = factor + jnp.diag(jnp.where(live, 0, jnp.sqrt(jnp.where(variances > 0, variances, 1))))
    with jax.default_matmul_precision("highest"):
        inverse, change = jnp.linalg.inv(basis), (tangents[0] + tangents[0].T) / 2

        def raises_rank(change: Array) -> Array:
            terms = abs(inverse) @ abs(change) @ abs(inverse).T
            return ((abs(inverse @ change @ inverse.T) > 1e-3 * terms) & jnp.outer(~live, ~live)).any()

        whitened = inverse @ nan_if(raises_rank, change) @ inverse.T
        halved = np.tri(size, k=-1) + np.eye(size) / 2
        return factor, basis @ (whitened * jnp.where(live[:, None], halved, 1).astype(factor.dtype) * live)


@jax.jit
def _traced_root(matrix: Array) -> Root:
    factor = _traced_factor(matrix * 1.0)
    return Root(factor, ~(factor.diagonal() > 0).all())


def matrix_root(matrix: Array) -> Root:
    return _traced_root(matrix) if is_traced(matrix) else _known_root(np.asarray(matrix))
