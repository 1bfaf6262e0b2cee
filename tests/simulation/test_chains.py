import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from tests.models import KEY, assert_within, coverage, keys

STATES, STEPS = 5, 6
RANDOM = np.random.default_rng(7)
LOGITS, TILTS = RANDOM.normal(size=(STATES + 1, STATES)), RANDOM.normal(size=(STATES + 1, STATES, 2))
COSTS, TIMES, X = RANDOM.uniform(1, 3, STATES), RANDOM.uniform(0.5, 2, STATES), np.array([0.3, -0.2])


def rows(x):
    """Transition probabilities, and in the last row the initial law."""
    return jax.nn.softmax(LOGITS + TILTS @ x)


def costs(x):
    return COSTS * (1 + x @ x)


def start(x, rng):
    return rng.draw(sj.dist.Categorical(rows(x)[-1]))


def step(x, state, rng):
    following, rng = rng.draw(sj.dist.Categorical(rows(x)[state]))
    return following, costs(x)[state], rng


def timed_step(x, state, rng):
    following, cost, rng = step(x, state, rng)
    return following, cost, jnp.asarray(TIMES)[state], rng


def at_zero(state):
    return state == 0


def last_cost(x, state):
    return x[0] * (state + 1)


def exact_horizon(x):
    laws = [rows(x)[-1] @ jnp.linalg.matrix_power(rows(x)[:-1], k) for k in range(STEPS + 1)]
    return sum(law @ costs(x) for law in laws[:-1]) + laws[-1] @ last_cost(x, jnp.arange(STATES))


def exact_until(x):
    return rows(x)[-1, 1:] @ jnp.linalg.solve(jnp.eye(STATES - 1) - rows(x)[1:-1, 1:], costs(x)[1:]) + x[0]


def exact_steady(x, times=None):
    law = jnp.linalg.solve((jnp.eye(STATES) - rows(x)[:-1]).T + 1, jnp.ones(STATES))
    return law @ costs(x) / (1 if times is None else law @ times)


CHAIN, TIMED = sj.Chain(start, step), sj.Chain(0, timed_step, timed=True)
MODELS = {
    "horizon": (CHAIN.horizon(STEPS, terminal=last_cost), exact_horizon),
    "until": (CHAIN.until(at_zero, terminal=last_cost), exact_until),
    "episodes": (CHAIN.until(at_zero, terminal=last_cost, episodes=4), exact_until),
    "long run": (CHAIN.long_run(30, warmup=20), exact_steady),
    "timed long run": (TIMED.long_run(30, warmup=20), lambda x: exact_steady(x, TIMES)),
    "cycles": (TIMED.regenerative(at_zero, steps=16), lambda x: exact_steady(x, TIMES)),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.long
def test_values_and_gradients_match_the_linear_algebra_of_a_random_chain(kind):
    model, exact = MODELS[kind]
    value, slope = jax.jit(jax.value_and_grad(exact))(X)
    result = sj.gradient(model, X, KEY, n=100_000)
    assert_within(result.value, value)
    assert_within(result, slope)
    assert np.all(result.stderr < 0.1 * np.abs(slope).max())


@pytest.mark.parametrize("kind", ["episodes", "cycles"])
@pytest.mark.long
def test_reweighting_gives_the_curve_of_a_random_chain(kind):
    model, exact = MODELS[kind]
    points = X + np.array([[0.0, 0.0], [0.05, 0.0], [-0.03, 0.06]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(exact)))(points)
    curve = sj.response_curve(model, points, KEY, reference=X, n=30_000)
    assert_within(curve.value, values)
    assert_within(curve.gradient, slopes)


def test_costs_are_weighted_only_by_earlier_draws():
    def toss(p, state, rng):
        heads, rng = rng.draw(sj.dist.Bernoulli(p))
        return state, heads, rng

    result = sj.gradient(sj.Chain(0, toss).horizon(100), 0.5, KEY, n=10_000)
    assert_within(result, 100)
    # Each pair of tosses adds a variance of 1 when counted in one order; weighting the whole path would add 4.
    assert result.stderr == pytest.approx((100 * 99 / 2 / 10_000) ** 0.5, rel=0.1)


@pytest.mark.long
def test_delta_method_intervals_cover():
    problem = sj.problems.service_rate(arrival_rate=1.0, price=0.25)
    results = jax.vmap(lambda key: sj.gradient(problem.model, 2.0, key, n=128, args=problem.args))(keys(1000))
    assert 0.92 <= coverage(results.value, 1.5) <= 0.98
    assert 0.92 <= coverage(results, -0.75) <= 0.98


def test_batch_means_intervals_cover_and_short_batches_warn():
    problem = sj.problems.queue(customers=16_000)
    results = jax.vmap(lambda key: sj.batch_means(problem.model, 0.5, key, args=problem.args))(keys(1000))
    assert 0.92 <= coverage(results.value, 3.0) <= 0.98
    assert 0.92 <= coverage(results, 0.0) <= 0.98
    with pytest.warns(sj.SimulationWarning, match="stable"):
        sj.batch_means(problem.model, 1.2, KEY, args=problem.args)


def test_an_unstable_queue_is_reported_with_the_count():
    def walk(p, present, rng):
        arrives, rng = rng.draw(sj.dist.Bernoulli(p))
        return present + 2 * arrives - 1, 1.0, rng

    model = sj.Chain(1, walk).until(at_zero, max_steps=1000)
    traced = jax.jit(lambda p: sj.estimate(model, p, KEY, n=3000))(0.75)
    assert traced.status == sj.Status.UNFINISHED and np.isnan(traced.mean)
    assert abs(traced.unfinished - 2000) < 4 * (3000 * 2 / 9) ** 0.5  # the walk escapes with chance 1 - q / p
    with pytest.raises(sj.SimulationError, match=f"{traced.unfinished:,} of 3,000 .* step limit.* unstable"):
        sj.estimate(model, 0.75, KEY, n=3000)
    problem = sj.problems.service_rate()
    with pytest.raises(sj.SimulationError, match="unstable"):
        sj.estimate(problem.model, 0.5, KEY, n=8, args=problem.args)


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        (sj.Chain(0, timed_step), "timed=True"),
        (sj.Chain(0.0, lambda x, state, rng: (jnp.zeros(2), 0.0, rng)), "shaped like its start"),
        (sj.Chain(lambda x, rng: 0, step), r"\(state, rng\)"),
    ],
)
def test_a_malformed_chain_says_what_to_return(chain, message):
    with pytest.raises(TypeError, match=message):
        sj.estimate(chain.horizon(3), X, KEY, n=2)


def _steady(x, count, rng):
    """Pays the same at every step, which is the worst case for rounding."""
    return count + 1, 0.1 * jnp.sum(x**2), 0.3, rng


LONG = 3_000_017  # a prime, so that no length of block divides it
STEADY = sj.Chain(0, _steady, timed=True)


@pytest.mark.parametrize(
    ("model", "factor", "differentiate"),
    [
        (STEADY.horizon(2000), 2000, jax.jacfwd),
        (STEADY.horizon(LONG), LONG, jax.jacrev),
        (STEADY.long_run(LONG, warmup=10), 1 / 0.3, jax.jacfwd),
        (STEADY.until(lambda count: count == LONG, max_steps=LONG), LONG, jax.jacfwd),
        (STEADY.regenerative(lambda count: count == 7, steps=LONG), 1 / 0.3, jax.jacfwd),
    ],
    ids=["short", "reverse", "long run", "until", "cycles"],
)
def test_sums_and_their_gradients_do_not_drift(model, factor, differentiate):
    x = jnp.array([1.0, 0.7])
    slope, value = jax.jit(differentiate(lambda x: (model(x, KEY),) * 2, has_aux=True))(x)
    np.testing.assert_allclose([value, *slope], factor * np.array([0.149, 0.2, 0.14]), rtol=1e-5)


def test_the_average_of_five_million_random_costs_is_their_mean():
    def noisy(x, state, rng):
        extra, rng = rng.draw(sj.dist.Uniform(0.0, 0.2))
        return state, x + extra, rng

    assert_within(sj.estimate(sj.Chain(0.0, noisy).long_run(5_000_000), 1.0, KEY, n=8), 1.1)


def test_a_run_too_long_to_count_is_refused():
    def wide(x, state, rng):
        shocks, rng = rng.draw(sj.dist.Normal(), 1000)
        return state, shocks.sum(), rng

    chain = sj.Chain(0, wide)
    with pytest.raises(ValueError, match=r"steps \+ warmup must be at most"):
        chain.long_run(2 * 10**9, warmup=10**9)
    for model in chain.horizon(10**7), chain.long_run(10**7), chain.regenerative(at_zero, steps=10**7):
        with pytest.raises(ValueError, match="10,000,000 steps of 1,000 draws"):
            sj.estimate(model, 0.0, KEY, n=2)
