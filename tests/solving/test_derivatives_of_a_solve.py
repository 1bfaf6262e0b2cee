import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import simjax as sj
from tests.models import KEY, STOCK, bowl, stock_cost

SOLVER = sj.SAA(16_384, sampling=sj.Sobol())


def answer(problem):
    solution = sj.solve(problem, KEY, SOLVER)
    return jnp.append(solution.x, solution.value.mean)


def test_a_smooth_problem():
    @sj.model
    def cost(x, rng, price):
        work, rng = rng.draw(sj.dist.Uniform(0.0, 2.0))
        return work * x + price / x, rng

    slopes = jax.jacrev(lambda price: answer(sj.Problem(cost, 1.0, feasible=sj.Box(0.1), args=(price,))))(4.0)
    np.testing.assert_allclose(slopes, [1 / 4, 1 / 2], rtol=2e-3)  # of sqrt(price) and 2 sqrt(price)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        (50.0, [[10 / 3, np.log(3), 0], [-20 / 3, np.log(3) - 2, 0]]),
        (5.0, [[0, 0, 1], [-10 * (1 - np.exp(-0.5)), -3 * (1 - 1.5 * np.exp(-0.5)), 1 - 3 * np.exp(-0.5)]]),
    ],
    ids=["kinks", "active bound"],
)
@pytest.mark.long
def test_the_newsvendor_in_price_demand_and_capacity(limit, expected):
    def solved(numbers):
        return answer(STOCK.replace(x0=1.0, args=(numbers[0], numbers[1]), feasible=sj.Box(0, numbers[2])))

    np.testing.assert_allclose(
        jax.jacfwd(solved)(jnp.array([3.0, 10.0, limit])), expected, rtol=5e-3, atol=1e-4
    )


@pytest.mark.long
def test_a_curved_constraint_under_jit():
    disc = sj.Constraints(at_most_zero=lambda x: x @ x - 1)
    solved = jax.jit(
        jax.jacrev(lambda centre: answer(sj.Problem(bowl, [0.0, 0.0], feasible=disc, args=(centre,))))
    )
    direction = np.array([0.6, 0.8])
    expected = np.vstack([(np.eye(2) - np.outer(direction, direction)) / 5, 2 * 4 * direction])
    np.testing.assert_allclose(solved(5 * direction), expected, atol=2e-3)


@pytest.mark.long
def test_it_refuses_a_flat_optimum_and_a_closed_over_parameter():
    def valley(x, key, centre):
        return (x.sum() - centre - jax.random.normal(key)) ** 2

    with pytest.raises(sj.SimulationError, match="not isolated"):
        jax.grad(lambda c: sj.solve(sj.Problem(valley, [1.0, 2.0], args=(c,)), KEY, sj.SAA(1000)).x[0])(1.0)
    with pytest.raises(ValueError, match="closing over"):
        jax.jacfwd(
            lambda price: (
                sj.solve(sj.Problem(lambda x, key: stock_cost(x, key, price), 5.0), KEY, sj.SAA(100)).x
            )
        )(3.0)


def test_a_network_is_trained_through_an_expectation():
    @sj.model
    def cost(weights, rng):
        weather, rng = rng.draw(sj.dist.Uniform(0.0, 1.0))
        stock = jnp.tanh(weather * weights[0] + weights[1]) @ weights[2]
        return stock_cost.function(stock, rng, 3.0, 1 + 4 * weather)

    optimizer, mean_cost = optax.adam(optax.cosine_decay_schedule(0.1, 500)), sj.expectation(cost, n=256)

    def train(carry, key):
        update, state = optimizer.update(jax.grad(mean_cost)(carry[0], key), carry[1])
        return (carry[0] + update, state), None

    weights = jax.random.normal(KEY, (3, 8))
    (weights, _), _ = jax.lax.scan(train, (weights, optimizer.init(weights)), jax.random.split(KEY, 500))
    weather = np.linspace(0.1, 0.9, 5)
    np.testing.assert_allclose(
        np.tanh(np.outer(weather, weights[0]) + weights[1]) @ weights[2],
        (1 + 4 * weather) * np.log(3),
        rtol=0.1,
    )
