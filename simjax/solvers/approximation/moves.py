"""The moves of stochastic approximation: the optimizer's update, kept feasible, and whether it has settled."""

from typing import Any, NamedTuple

import jax
import optax

from simjax.compiling.algebra import algebra
from simjax.compiling.namespace import first_of, is_on_host, product, xp
from simjax.program.quadratic import solve_quadratic
from simjax.program.region import Region
from simjax.records import Array, record, replace
from simjax.solvers.approximation import self_tuning
from simjax.solvers.approximation.averaging import AveragingState, polyak_averaging
from simjax.status import Status

_DRIFT = 3.0  # a random walk's net move is about the root of its summed squared moves; a drift's is far more
_FAR = 1e10


class Tracked(NamedTuple):
    """Expectation constraints, as linear models averaged over recent batches."""

    centre: Array
    values: Array
    normals: Array
    multipliers: Array
    noise: Array  # mean square of a batch's value about the model


@record
class Walk:
    x: Array
    region: Region
    scale: Array
    optimizer_state: Any
    averaging: AveragingState
    tracked: Tracked
    origin: Array
    anchor: Array  # where averaging began
    wander: Array  # summed squared moves since then
    felt_slope: Array

    def is_drifting(self, patience: Array) -> Array:
        net = xp.abs(self.x - self.anchor)
        # Without noise every move is a drift, so one that is negligible beside the whole journey is let pass.
        return xp.any(
            (net > _DRIFT * patience * xp.sqrt(self.wander)) & (net > 1e-2 * xp.abs(self.x - self.origin))
        )

    @property
    def is_far(self) -> Array:
        return xp.any(xp.abs(self.x) > _FAR * self.scale)

    @property
    def is_infeasible(self) -> Array:
        tracked = self.tracked
        allowed = 0.5 * xp.sqrt(tracked.noise) + 1e-3 * product(xp.abs(tracked.normals), self.scale)
        return xp.any(tracked.values > allowed)


def start_walk(optimizer: Any, region: Region, x: Array, skipped: Array, constraints: int) -> Walk:
    scale = region.typical_size(x)
    x = region.project(x, scale**2, scale)[0]
    state = self_tuning.start(x, scale) if optimizer is None else optimizer.init(region.layout.unravel(x))
    none = xp.zeros(constraints, x.dtype)
    tracked = Tracked(x, none, xp.zeros((constraints, len(x)), x.dtype), none, none)
    return Walk(
        x,
        region,
        scale,
        state,
        polyak_averaging(skipped).init(x),
        tracked,
        x,
        x,
        xp.zeros_like(x),
        xp.array(False),
    )


def _update(optimizer: Any, walk: Walk, slope: Array, value: Array) -> tuple[Array, Any]:
    if optimizer is None:
        return self_tuning.update(
            slope, walk.optimizer_state, walk.x, walk.region.low, walk.region.high, walk.scale
        )
    layout = walk.region.layout
    update, state = optax.with_extra_args_support(optimizer).update(
        layout.unravel(slope), walk.optimizer_state, layout.unravel(walk.x), value=value
    )
    return layout.ravel(update).astype(slope.dtype), state


def _gains(optimizer: Any, walk: Walk, slope: Array, value: Array) -> Array:
    """The optimizer's gain on each coordinate, found by differentiating its update.

    Projecting in any other norm than the one the optimizer steps in stalls on a slanted face, short of the optimum.
    """
    if optimizer is None:
        gains = _update(None, walk, slope, value)[1].length / walk.optimizer_state.size
    else:
        quiet = 1e-4 * slope
        gains = -jax.jvp(lambda g: _update(optimizer, walk, g, value)[0], (quiet,), (xp.ones_like(slope),))[1]
    usable = xp.isfinite(gains) & (gains > 0)
    per_size = xp.where(usable, gains / walk.scale**2, 0)
    typical = xp.where(usable.any(), per_size.sum() / xp.maximum(usable.sum(), 1), 1)
    return xp.where(usable, gains, typical * walk.scale**2)


def _track(tracked: Tracked, x: Array, values: Array, normals: Array, count: Array) -> Tracked:
    memory = (1 / (1 + count / 8)).astype(x.dtype)
    surprise = xp.where(count > 1, values - tracked.values - product(tracked.normals, x - tracked.centre), 0)
    seen = Tracked(x, values, normals, tracked.multipliers, surprise**2)
    return jax.tree.map(lambda old, new: old + memory * (new - old), tracked, seen)


def _meet_constraints(walk: Walk, tracked: Tracked, update: Array, gains: Array) -> tuple[Array, Array]:
    """The nearest update that meets the linear models, or closes a bounded share of their violation."""
    values = tracked.values + product(tracked.normals, walk.x - tracked.centre)
    reach = 0.2 * product(xp.abs(tracked.normals), xp.maximum(walk.scale, xp.abs(walk.x)))
    fixed_values, fixed_normals = walk.region.linearise(walk.x)
    normals = xp.concatenate([tracked.normals, fixed_normals])

    def attempt(share: Array) -> Any:
        relaxed = xp.minimum(values, share * reach)
        return solve_quadratic(gains, -update / gains, xp.concatenate([relaxed, fixed_values]), normals)

    shares = xp.array([1.0, 0.03, 0.0], update.dtype)
    if is_on_host():
        found = next((each for each in map(attempt, shares[:-1]) if each.feasible), None) or attempt(0.0)
        return found.step, found.multipliers[: len(values)]
    attempts = jax.vmap(attempt)(shares)
    first = xp.argmax(attempts.feasible.at[-1].set(True))
    return attempts.step[first], attempts.multipliers[first, : len(values)]


def move(
    optimizer: Any, walk: Walk, slope: Array, value: Array, constraints: list, count: Array
) -> tuple[Walk, Array]:
    """The walk one step on, and the length of the update before projection."""
    tracked, felt_slope = walk.tracked, walk.felt_slope | xp.any(slope != 0)
    if constraints:
        normals = xp.stack([batch.gradient for batch in constraints])
        # The models lag; adding what they miss makes the mean direction that of the Lagrangian.
        slope = slope + product(tracked.multipliers, normals - tracked.normals)
    update, optimizer_state = _update(optimizer, walk, slope, value)
    length = xp.linalg.norm(update)
    gains = None if walk.region.is_box and not constraints else _gains(optimizer, walk, slope, value)
    if constraints:
        tracked = _track(tracked, walk.x, xp.stack([batch.value for batch in constraints]), normals, count)
        update, multipliers = _meet_constraints(walk, tracked, update, gains)
        tracked = tracked._replace(
            multipliers=tracked.multipliers
            + (multipliers - tracked.multipliers) / (2 + count / 16).astype(slope.dtype)
        )
    elif walk.region.is_curved:
        # Along the tangent first: the way back to a curved set from far outside is not a projection.
        update = solve_quadratic(gains, -update / gains, *walk.region.linearise(walk.x)).step
    x, found = walk.region.project(walk.x + update, gains, walk.scale)
    x = xp.where(found | ~xp.isfinite(update).all(), x, walk.x)
    averaging = polyak_averaging().update(update, walk.averaging, x)[1]
    begun = walk.averaging.waiting <= 0
    return replace(
        walk,
        x=x,
        optimizer_state=optimizer_state,
        averaging=averaging,
        tracked=tracked,
        anchor=xp.where(begun, walk.anchor, x),
        wander=xp.where(begun, walk.wander + (x - walk.x) ** 2, 0),
        felt_slope=felt_slope,
    ), length


@algebra()
def conclude(
    walk: Walk, average: Array, failure: Array, stopped: Array, patience: Array = 1.0
) -> tuple[Array, Array]:
    """The answer and its status."""
    use_average = average & (failure == 0) & (walk.averaging.waiting < -1)
    x = walk.region.project(xp.where(use_average, walk.averaging.average, walk.x), walk.scale**2, walk.scale)[
        0
    ]
    cases = [
        (failure != 0, failure),
        (~walk.felt_slope, int(Status.FLAT)),
        (walk.is_far, int(Status.UNBOUNDED)),
        (walk.is_infeasible, int(Status.INFEASIBLE)),
        (stopped | ~walk.is_drifting(patience), int(Status.OK)),
    ]
    return x, first_of(cases, int(Status.STEP_LIMIT))
