"""A quasi-Newton method for sample averages, as a state machine: evaluate `state.trial`, then `tell`.

Each direction solves a quadratic model under the linearised constraints, and trial points are projected onto the
feasible set. The line search brackets a weak Wolfe point, which keeps BFGS sound across kinks (Lewis and Overton,
2013); where no step helps, the model still learns from the failed trial. Asking for one evaluation at a time
compiles the simulation once, and keeps the lanes of a `vmap` in step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from simjax.program.quadratic import product, solve_quadratic
from simjax.program.region import Region
from simjax.records import Array, record, replace, select, static
from simjax.status import Status

RUNNING = -1
_SUFFICIENT, _CURVATURE = 1e-4, 0.7
_FIRST_STEP, _GROWTH, _FAR = 0.3, 3.0, 1e10
_MOST_TRIALS = 25


class Point(NamedTuple):
    """A sample average at `x`. Row 0 is the cost; further rows are constraints that must be at most zero."""

    x: Array
    values: Array
    gradients: Array
    value_errors: Array  # standard errors, which set the accuracy worth having
    gradient_errors: Array
    roughness: Array  # how far values may stray from what their gradients imply
    failure: Array  # a Status code


class _Probe(NamedTuple):
    t: Array
    merit: Array
    slope: Array
    point: Point


@record
class Descent:
    trial: Array
    best: Point
    status: Array
    fresh: Array  # the trial starts a new sample, so it is taken as it is
    region: Region
    scale: Array
    tolerance: Array  # of the gradient, in standard errors
    inverse: Array  # of the Hessian
    updates: Array
    direction: Array
    multipliers: Array
    residual: Array  # gradient of the Lagrangian
    penalties: Array
    longest: Array
    t: Array
    origin: _Probe
    short: _Probe
    long: _Probe
    trials: Array
    stalls: Array
    first_gradient: Array
    steepest: bool = static(False)


def start(region: Region, x: Array, constraints: int, tolerance: Array, steepest: bool = False) -> Descent:
    scale = region.typical_size(x)
    x = region.project(x, scale**2, scale)[0]
    zero, count = jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
    column, rows = jnp.zeros(1 + constraints, x.dtype), jnp.zeros((1 + constraints, len(x)), x.dtype)
    point = Point(x, column + jnp.nan, rows, column, rows, column, count)
    probe = _Probe(zero, zero, zero, point)
    multipliers = jnp.zeros(constraints + len(region.all_rows(x)), x.dtype)
    return Descent(
        trial=x, best=point, status=count + RUNNING, fresh=jnp.array(True), region=region, scale=scale,
        tolerance=zero + tolerance, inverse=jnp.diag(scale**2), updates=count - 1, direction=rows[0],
        multipliers=multipliers, residual=rows[0], penalties=column[1:], longest=zero, t=zero, origin=probe,
        short=probe, long=probe, trials=count, stalls=count, first_gradient=rows[0], steepest=steepest,
    )  # fmt: skip


def restart(state: Descent) -> Descent:
    """Goes on from the best point on another sample, keeping the curvature learned so far."""
    zero = jnp.zeros_like(state.stalls)
    return replace(
        state, trial=state.best.x, fresh=jnp.ones_like(state.fresh), status=zero + RUNNING, stalls=zero
    )


def _linearise(state: Descent, point: Point) -> tuple[Array, Array]:
    values, normals = state.region.linearise(point.x)
    return jnp.concatenate([point.values[1:], values]), jnp.concatenate([point.gradients[1:], normals])


def _lagrangian_gradient(state: Descent, point: Point) -> Array:
    if not state.region.is_curved and len(point.values) == 1:
        return point.gradients[0]  # the other terms are constant, and only differences are used
    return point.gradients[0] + product(state.multipliers, _linearise(state, point)[1])


def _merit(state: Descent, values: Array) -> Array:
    return values[0] + (state.penalties * jnp.maximum(values[1:], 0)).sum()


def _is_tiny(state: Descent, step: Array) -> Array:
    resolution = jnp.maximum(100 * jnp.finfo(step.dtype).eps, 1e-4 * state.tolerance)
    resolution = jnp.where(jnp.any(state.best.roughness > 0), 1e-3, resolution)
    return jnp.all(jnp.abs(step) <= resolution * (jnp.abs(state.best.x) + 0.01 * state.scale))


def _learn(state: Descent, probe: _Probe) -> Array:
    """The BFGS update, with Powell's damping where the curvature seen is too small."""
    step = probe.point.x - state.best.x
    change = _lagrangian_gradient(state, probe.point) - _lagrangian_gradient(state, state.best)
    expected = -probe.t * state.residual
    seen, modelled = product(step, change), product(step, expected)
    weight = jnp.where(seen < 0.2 * modelled / jnp.maximum(probe.t, 1), 0.8 * modelled / (modelled - seen), 1)
    change = weight * change + (1 - weight) * expected
    seen = product(step, change)
    rescale = seen / product(change, product(state.inverse, change))
    if state.steepest:
        return jnp.where(
            (seen > 0) & jnp.isfinite(rescale), state.inverse * jnp.clip(rescale, 0.1, 10), state.inverse
        )
    inverse = state.inverse * jnp.where(state.updates == 0, jnp.maximum(rescale, 1), 1)
    step = step / seen
    bent = product(inverse, change)
    updated = (
        inverse
        - jnp.outer(step, bent)
        - jnp.outer(bent, step)
        + jnp.outer(step, step) * (seen + product(change, bent))
    )
    sound = (seen > 0) & jnp.isfinite(updated).all() & (jnp.diagonal(updated) > 0).all()
    return jnp.where(sound, updated, state.inverse)


def _model_step(state: Descent, values: Array, normals: Array) -> tuple[Array, Array]:
    """If the sampled constraints cannot all be met in one step, asks for less and less of their violation."""
    sampled = len(state.penalties)

    def attempt(carry: tuple) -> tuple:
        share = carry[0]
        relaxed = values.at[:sampled].min(jnp.where(share > 1e-3, share, 0) * jnp.abs(values[:sampled]))
        return share / 5, solve_quadratic(state.inverse, state.best.gradients[0], relaxed, normals)

    carry = attempt((jnp.ones((), values.dtype),))
    if sampled:
        carry = lax.while_loop(lambda carry: ~carry[1].feasible & (carry[0] > 1e-4), attempt, carry)
    return carry[1].step, carry[1].multipliers


def _begin_line(state: Descent) -> Descent:
    """A new direction from the best point, or the end if that point is stationary."""
    point, sampled = state.best, len(state.penalties)
    gradient, eps = point.gradients[0], jnp.finfo(point.x.dtype).eps
    values, normals = _linearise(state, point)
    direction, multipliers = _model_step(state, values, normals)
    residual = gradient + product(multipliers, normals)
    state = replace(
        state,
        penalties=jnp.maximum(
            1.5 * multipliers[:sampled], (state.penalties + 1.5 * multipliers[:sampled]) / 2
        ),
    )
    merit = _merit(state, point.values)
    slope = (
        product(gradient, direction)
        + _merit(state, jnp.append(0, point.values[1:] + product(point.gradients[1:], direction)))
        - (merit - point.values[0])
    )

    approach = product(normals, direction)
    blocking = (approach > 0) & (values < 0) & (multipliers == 0) & jnp.isfinite(values)
    longest = jnp.min(jnp.where(blocking, -values / approach, jnp.inf), initial=jnp.inf)
    lands = jnp.any((multipliers > 0) & (values < -1e-3 * product(jnp.abs(normals), jnp.abs(direction))))
    longest = jnp.where(
        lands | state.region.is_curved | (sampled > 0) | state.steepest, 1, jnp.maximum(longest, 1)
    )

    errors = point.gradient_errors[0] + product(multipliers[:sampled], point.gradient_errors[1:])
    allowed = state.tolerance * errors + 10 * eps * (
        jnp.abs(gradient) + product(multipliers, jnp.abs(normals))
    )
    slack = product(multipliers, jnp.where(multipliers > 0, jnp.abs(values), 0))
    size = jnp.maximum(jnp.abs(point.x), 0.01 * state.scale)
    stationary = jnp.all(jnp.abs(residual) <= allowed) & (slack <= 0.01 * product(allowed, size))
    stalled = state.stalls >= min(len(gradient) + 2, 20)
    met = point.values[1:] <= 0.1 * point.value_errors[1:] + point.roughness[1:] + 1e-4 * product(
        jnp.abs(point.gradients[1:]), size
    )
    status = jnp.select(
        [
            state.status != RUNNING,
            jnp.any(jnp.abs(point.x) > _FAR * state.scale),
            (stationary | stalled) & met.all(),
            stalled,
        ],
        [state.status, int(Status.UNBOUNDED), int(Status.OK), int(Status.INFEASIBLE)],
        RUNNING,
    ).astype(jnp.int32)
    zero = jnp.zeros_like(merit)
    origin = _Probe(zero, merit, jnp.minimum(slope, 0), point)
    return replace(
        state, status=status, direction=direction, multipliers=multipliers, residual=residual, longest=longest.astype(zero.dtype),
        t=zero + 1, origin=origin, short=origin, long=origin._replace(t=zero + jnp.inf), trials=jnp.zeros_like(state.trials),
    )  # fmt: skip


def _between(short: _Probe, long: _Probe) -> Array:
    """The minimum of the cubic through both ends, kept away from them."""
    width = long.t - short.t
    mix = short.slope + long.slope - 3 * (long.merit - short.merit) / width
    root = jnp.sqrt(mix**2 - short.slope * long.slope)
    share = 1 - (long.slope + root - mix) / (long.slope - short.slope + 2 * root)
    return short.t + width * jnp.where(jnp.isfinite(share), jnp.clip(share, 0.1, 0.8), 0.4)


def _take_fresh(state: Descent, point: Point) -> Descent:
    steepness = jnp.max(jnp.abs(point.gradients[0]) * state.scale)
    first = state.updates < 0
    blind = (
        first
        & jnp.all(point.gradients == 0)
        & jnp.all(point.gradient_errors == 0)
        & (point.value_errors[0] > 0)
    )
    return replace(
        state,
        best=point,
        inverse=state.inverse * jnp.where(first & (steepness > 0), _FIRST_STEP / steepness, 1),
        updates=jnp.maximum(state.updates, 0),
        first_gradient=jnp.where(first, jnp.abs(point.gradients[0]), state.first_gradient),
        status=jnp.select(
            [point.failure != 0, blind], [point.failure, int(Status.FLAT)], state.status
        ).astype(jnp.int32),
    )


def _take_trial(state: Descent, point: Point, settle: Array) -> tuple[Descent, Array]:
    """The state after a trial of the line search, and whether that search is over."""
    origin, eps = state.origin, jnp.finfo(point.x.dtype).eps
    along = _lagrangian_gradient(state, point) - _lagrangian_gradient(state, state.best)
    usable = (point.failure == 0) & state.region.contains(point.x, state.scale)
    merit = jnp.where(usable, _merit(state, point.values), jnp.inf)
    probe = _Probe(state.t, merit, origin.slope + product(along, state.direction), point)
    best = state.best
    noise = 8 * eps * (jnp.abs(origin.merit) + 10 * best.value_errors[0]) + best.roughness[0]
    noise += product(state.penalties, best.roughness[1:] + 1e-3 * best.value_errors[1:])
    # Where values differ by less than their noise, slopes decide (Hager and Zhang, 2005).
    falls = merit < origin.merit + _SUFFICIENT * state.t * origin.slope - noise
    falls |= (merit <= origin.merit + noise) & (probe.slope <= -0.8 * origin.slope)
    accept = falls & ((probe.slope >= _CURVATURE * origin.slope) | (state.t >= state.longest) | settle)

    short, long = select(falls, probe, state.short), select(falls, state.long, probe)
    bracketed = jnp.isfinite(long.t)
    closed = ~accept & (
        (bracketed & _is_tiny(state, (long.t - short.t) * state.direction)) | (state.trials >= _MOST_TRIALS)
    )
    t = jnp.where(bracketed, _between(short, long), jnp.minimum(_GROWTH * state.t, state.longest))

    walled = closed & bracketed & ~jnp.isfinite(long.merit)
    inverse = jnp.where(walled, state.inverse / 4, _learn(state, select(accept | ~bracketed, probe, long)))
    tiny = _is_tiny(state, short.point.x - best.x)
    steep = jnp.any(jnp.abs(state.residual) > best.gradient_errors[0] + 1e-3 * state.first_gradient)
    misled = (
        closed & bracketed & ~walled & (long.slope < 0.5 * origin.slope) & steep & (len(state.penalties) == 0)
    )
    status = jnp.select(
        [walled & tiny & (long.point.failure > 0), misled],
        [long.point.failure, int(Status.NO_DESCENT)],
        state.status,
    )
    ended = replace(
        state,
        best=short.point,
        inverse=inverse,
        updates=state.updates + 1,
        stalls=jnp.where(tiny, state.stalls + 1, 0),
        status=status.astype(jnp.int32),
    )
    searching = replace(state, t=t, short=short, long=long, trials=state.trials + 1)
    return select(accept | closed, ended, searching), accept | closed


@jax.jit
def tell(state: Descent, point: Point, settle: Array = False) -> Descent:
    """Takes the evaluation at `state.trial`, and sets the next trial or a final status.

    A negative `point.failure` marks a trial as too far without being an error. With `settle`, any decrease is accepted.
    """
    after_trial, ended = _take_trial(state, point, settle)
    following = select(state.fresh, _take_fresh(state, point), after_trial)
    following = replace(
        select(state.fresh | ended, _begin_line(following), following), fresh=jnp.array(False)
    )
    trial = following.best.x + following.t * following.direction
    return replace(following, trial=state.region.project(trial, state.scale**2, state.scale)[0])
