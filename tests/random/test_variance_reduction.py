import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax.random.stream import open_stream
from tests.models import (
    BEST_STOCK,
    KEY,
    STOCK,
    assert_within,
    coverage,
    exceeds,
    expected_stock_cost,
    keys,
    late,
    stock_cost,
)

DEMAND = sj.ControlVariate(sj.model(lambda x, rng, *_: rng.draw(sj.dist.Exponential(mean=10.0))), mean=10.0)
METHODS = [
    {"sampling": sj.Antithetic()},
    {"sampling": sj.LatinHypercube()},
    {"sampling": sj.Sobol()},
    {"controls": DEMAND},
]


@pytest.mark.parametrize("method", METHODS, ids=["antithetic", "latin", "sobol", "control"])
def test_variance_falls_and_intervals_stay_honest(method):
    results = jax.vmap(lambda key: sj.gradient(stock_cost, 8.0, key, n=512, **method))(keys(1000))
    assert 0.92 <= coverage(results.value, expected_stock_cost(8.0)) <= 0.98
    assert 0.92 <= coverage(results, 1 - 3 * np.exp(-0.8)) <= 0.98
    plain = sj.estimate(stock_cost, 8.0, KEY, n=512).stderr
    assert results.value.mean.std() < 0.8 * plain


@pytest.mark.parametrize(("sampling", "points"), [(sj.Sobol(2), 64), (sj.LatinHypercube(2), 50)])
def test_each_replicate_stratifies_every_draw(sampling, points):
    def draws(index):
        rng = open_stream(jax.random.key_data(KEY), index, 2 * points, sampling)
        return rng.draw(sj.dist.Uniform(), 20)[0]

    strata = np.floor(jax.jit(jax.vmap(draws))(np.arange(2 * points)) * points).reshape(points, -1)
    np.testing.assert_array_equal(np.sort(strata, axis=0), np.tile(np.arange(points)[:, None], 40))
    assert len({tuple(column) for column in strata.T}) == 40


@pytest.mark.long
def test_sobol_cuts_the_newsvendors_variance_a_hundredfold():
    problem, optimum = sj.problems.newsvendor(case=3), np.array([6.916, 22.814])
    results = [
        sj.estimate(problem.model, optimum, key, n=4096, args=problem.args, sampling=sj.Sobol())
        for key in keys(200)
    ]
    plain = sj.estimate(problem.model, optimum, KEY, n=4096, args=problem.args)
    assert plain.stderr**2 > 100 * np.var([result.mean for result in results])
    assert np.mean([coverage(result, 13.410) for result in results]) > 0.95 - 4 * (0.95 * 0.05 / 200) ** 0.5


def test_designs_stay_unbiased_past_their_dimensions_and_for_the_score():
    @sj.model
    def last_of_many(mean, rng):
        waits, rng = rng.draw(sj.dist.Exponential(mean=mean), 300)
        return waits[0] * waits[-1] + waits[-2] * waits[-3], rng

    assert_within(sj.estimate(last_of_many, 2.0, KEY, n=4096, sampling=sj.Sobol()), 8.0)
    assert_within(sj.gradient(late, 1.0, KEY, n=4096, estimator=sj.Score(), sampling=sj.Sobol()), np.exp(-1))


def test_importance_sampling_reaches_a_rare_event_and_its_gradient():
    @sj.model
    def rare(loc, rng):
        value, rng = rng.draw(sj.dist.Normal(loc, 1.0), proposal=sj.dist.Normal(5.0, 1.0))
        return jnp.asarray(value > 5.0), rng

    result = sj.gradient(rare, 0.0, KEY, n=10_000)
    assert_within(result.value, stats.norm.sf(5))
    assert_within(result, stats.norm.pdf(5))
    assert result.value.stderr < 0.05 * result.value.mean


@pytest.mark.parametrize(
    "solver", [sj.SAA(1024, sampling=sj.Sobol()), sj.SA(controls=DEMAND), sj.SA(sampling=sj.Antithetic())]
)
def test_solvers_take_variance_reduction(solver):
    assert expected_stock_cost(sj.solve(STOCK, KEY, solver).x) - expected_stock_cost(BEST_STOCK) < 0.003


def test_a_design_refuses_a_plain_function():
    with pytest.raises(TypeError, match="@sj.model"):
        sj.estimate(exceeds, 0.0, KEY, n=64, sampling=sj.Sobol())
