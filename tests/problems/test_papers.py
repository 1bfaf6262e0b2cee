import numpy as np
import pytest
from scipy import optimize, stats

import simjax as sj
from tests.models import KEY, assert_within

OPTIMA = {
    1: ((11.446, 16.783), 21.516),
    2: ((11.446, 10.0), 17.034),
    3: ((6.916, 22.814), 13.410),
    4: ((6.494, 22.722), 13.202),
}


def true_profit(case, capacity):
    """On Sobol points, with the best production in closed form."""
    first, other = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**15)).T
    rho = {3: 0.5, 4: 0.7}.get(case, 0)
    law = stats.uniform(0, 20) if case == 2 else stats.gamma(2, scale=10)
    demands = (
        stats.gamma(2, scale=5).ppf(stats.norm.cdf(first)),
        law.ppf(stats.norm.cdf(rho * first + (1 - rho**2) ** 0.5 * other)),
    )
    made = np.minimum(demands[0], capacity[0] if case < 3 else min(capacity))
    return np.mean(3 * made + 2 * np.minimum(demands[1], capacity[1] - made * (case > 2))) - sum(capacity)


@pytest.mark.parametrize("solver", [sj.SA(), sj.SAA()], ids=["sa", "saa"])
@pytest.mark.long
def test_default_solvers_reach_kims_optima_in_any_units(solver):
    for case, (_, best) in OPTIMA.items():
        problem = sj.problems.newsvendor(case)
        solution = sj.solve(problem, KEY, solver)
        profit = true_profit(case, np.asarray(solution.x, float))
        assert solution.converged and abs(profit - best) < 0.01
        assert abs(solution.value.mean - best) < 0.01 + 4 * solution.value.stderr

        first, second = (
            sj.dist.Gamma(2.0, scale=5e3),
            sj.dist.Uniform(0.0, 2e4) if case == 2 else sj.dist.Gamma(2.0, scale=1e4),
        )
        demand = sj.dist.GaussianCopula([first, second], problem.args[3].correlation)
        scaled = sj.problems.newsvendor(case, margins=(3e3, 2e3), costs=(1e3, 1e3), demand=demand)
        assert abs(true_profit(case, np.asarray(sj.solve(scaled, KEY, solver).x, float) / 1e3) - best) < 0.01


def test_the_general_newsvendor_agrees_with_highs():
    random = np.random.default_rng(0)
    usage, margins, orders = (
        random.uniform(size=(3, 5)),
        random.uniform(1, 4, 5),
        random.uniform(0, 10, (2, 5)),
    )
    problem = sj.problems.newsvendor(
        margins=margins, costs=np.ones(3), usage=usage, demand=sj.dist.Empirical(orders)
    )
    mixes = [
        optimize.linprog(-margins, usage, [6, 7, 8], bounds=[(0, most) for most in row]) for row in orders
    ]
    result = sj.gradient(problem.model, [6, 7, 8], KEY, n=4096, args=problem.args, sampling=sj.Sobol())
    np.testing.assert_allclose(result.value.mean, -np.mean([mix.fun for mix in mixes]) - 21, rtol=1e-4)
    np.testing.assert_allclose(
        result.mean, -np.mean([mix.ineqlin.marginals for mix in mixes], axis=0) - 1, atol=1e-4
    )


def test_the_mg1_queue_follows_pollaczek_khinchine():
    problem, x, square = sj.problems.queue(work=sj.dist.Gamma(4.0, scale=0.25), customers=200), 0.6, 1.25
    result = sj.gradient(problem.model, x, KEY, n=10_000, args=problem.args)
    assert_within(result.value, x + square * x**2 / (2 * (1 - x)) + 1 / x)
    assert_within(result, 1 + square * x * (2 - x) / (2 * (1 - x) ** 2) - 1 / x**2)


@pytest.mark.parametrize("load", [0.5, 0.9])
@pytest.mark.parametrize("estimator", [sj.IPA(), sj.Score()], ids=repr)
@pytest.mark.long
def test_the_regenerative_queue(load, estimator):
    problem = sj.problems.regenerative_queue()
    result = sj.gradient(problem.model, load, KEY, n=10_000, args=problem.args, estimator=estimator)
    assert_within(result.value, load / (1 - load) + 1 / load)
    assert_within(result, 1 / (1 - load) ** 2 - 1 / load**2)


@pytest.mark.parametrize("load", [0.5, 0.9])
@pytest.mark.long
def test_glynns_service_rate_and_emptying_the_queue(load):
    rate, steady, emptying = (
        1 / load,
        sj.problems.service_rate(1.0, 0.25),
        sj.problems.empty_queue(5, 1.0, 0.5),
    )
    result = sj.gradient(steady.model, rate, KEY, n=10_000, args=steady.args)
    assert_within(result.value, 1 / (rate - 1) + 0.25 * rate)
    assert_within(result, 0.25 - 1 / (rate - 1) ** 2)
    result = sj.gradient(emptying.model, rate, KEY, n=50_000, args=emptying.args)
    assert_within(result.value, 5 * (1 + 0.5 * rate) / (rate - 1))
    assert_within(result, -5 * 1.5 / (rate - 1) ** 2)


def test_emptying_the_queue_is_best_at_the_fastest_rate():
    assert sj.solve(sj.problems.empty_queue(fastest=4.0), KEY, sj.SA(steps=300)).x == pytest.approx(
        4.0, rel=0.01
    )


def test_the_counterpart_of_the_regenerative_queue_is_optimised():
    solution = sj.solve(sj.problems.regenerative_queue(), KEY, sj.SAA(512, estimator=sj.Score()))
    assert solution.x == pytest.approx(0.5, rel=0.02)


def test_eckmans_problems():
    for problem, value, slope in (
        (sj.problems.eckman_constant(), 0.5, 0),
        (sj.problems.eckman_quadratic(), 2.25, 3),
    ):
        result = sj.gradient(problem.model, 1.5, KEY, n=20_000, args=problem.args, estimator=sj.Score())
        assert_within(result.value, value)
        assert_within(result, slope)
