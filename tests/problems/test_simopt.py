"""SimOpt's problems and the tandem network, against closed forms and plain simulations."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import simjax as sj
from simjax import problems

KEY = jax.random.key(0)


def value(problem, x, n=16_384, model=None):
    return sj.estimate(model or problem.model, x, KEY, n=n, args=problem.args)


def assert_agrees(estimate, reference):
    """With a number, or with the mean of independent samples."""
    error = np.hypot(estimate.stderr, stats.sem(reference) if np.ndim(reference) else 0)
    assert abs(estimate.mean - np.mean(reference)) < 4 * error


def longest_path(durations):
    paths = [(0, 2, 5, 10), (0, 4, 10), (1, 5, 10), (0, 3, 6, 8, 10), (0, 3, 6, 9, 12), (0, 3, 7, 11, 12)]
    return np.max([durations[:, path].sum(1) for path in paths], axis=0)


def test_the_activity_network_is_its_longest_path():
    rng, problem = np.random.default_rng(0), problems.activity_network()
    for means in rng.uniform(0.3, 4, (5, 13)):
        durations = rng.exponential(means, (20_000, 13))
        assert_agrees(value(problem, means), longest_path(durations) + np.sum(1 / means))


@pytest.mark.long
def test_a_default_solve_of_the_activity_network_is_near_scipys_optimum():
    unit_durations = np.random.default_rng(0).exponential(size=(100_000, 13))

    def cost(means):
        return longest_path(means * unit_durations).mean() + np.sum(1 / means)

    best = optimize.minimize(cost, np.ones(13), bounds=[(0.01, None)] * 13, tol=1e-7)
    problem = problems.activity_network()
    found = sj.solve(problem, KEY, budget=10_000)
    assert best.success and np.all(problem.x0 == 8) and found.replications <= 10_000
    assert abs(cost(np.asarray(found.x, float)) - best.fun) < 0.02


def test_arcs_may_come_in_any_order_and_end_apart():
    problem = problems.activity_network(arcs=[("b", "c"), ("a", "b"), ("a", "d")], costs=[1, 2, 3])
    assert_agrees(value(problem, [1.0, 1.0, 1.0]), 2.25 + 6)  # 3 less the mean of the lesser, 3 / 4


def test_mm1_is_near_its_steady_state_at_light_loads():
    for rate in (3.5, 6.0):
        assert_agrees(value(problems.mm1(), rate), 1 / (rate - 1.5) + 0.1 * rate**2)


def test_the_continuous_newsvendor_has_burr_demand():
    problem = problems.continuous_newsvendor(4, 10, 2, burr_c=3, burr_k=5)
    for order in (0.3, 0.6, 1.5):
        sales = integrate.quad(stats.burr12(3, 5).sf, 0, order)[0]
        assert_agrees(value(problem, order), 10 * sales + 2 * (order - sales) - 4 * order)


def inventory_cost(rng, low, high, mean_lead):
    stock, on_order, total = low, [], 0.0
    for day in range(120):
        stock += sum(amount for due, amount in on_order if due == day)
        on_order = [(due, amount) for due, amount in on_order if due > day]
        demand = rng.exponential(100)
        cost = 4 * (demand - min(demand, max(stock, 0))) + max(stock - demand, 0)
        stock -= demand
        if (position := stock + sum(amount for _, amount in on_order)) < low:
            on_order.append((day + 1 + rng.poisson(mean_lead), high - position))
            cost += 36 + 2 * (high - position)
        total += cost * (day >= 20)
    return total / 100


@pytest.mark.parametrize(
    ("low", "high", "lead"), [(600, 1200, 6), (500, 550, 6), (50, 90, 0), (9000, 9100, 110)]
)
def test_the_inventory_matches_a_list_of_orders(low, high, lead):
    rng = np.random.default_rng(1)
    reference = [inventory_cost(rng, low, high, lead) for _ in range(400)]
    assert_agrees(value(problems.inventory(mean_lead=lead), [low, high - low]), reference)


def test_the_dynamic_newsvendor_sells_the_most_appealing_product_left():
    rng, stock, prices = np.random.default_rng(2), np.linspace(6.5, 0, 10), np.arange(6.0, 16)
    left, rows = np.tile(stock, (5000, 1)), np.arange(5000)
    for _ in range(30):
        left[rows, np.where(left > 0, rng.gumbel(np.arange(6, 16), 2, left.shape), -np.inf).argmax(1)] -= 1
    problem = problems.dynamic_newsvendor(spread=2, prices=prices)
    assert_agrees(value(problem, stock), (stock - left) @ prices - 5 * stock.sum())
    assert value(problem, np.full(10, 0.5)).mean == pytest.approx(prices.sum() - 25)  # sold out


def test_facility_sizing_conditions_on_demands_that_are_not_negative():
    problem, capacity = problems.facility_sizing(0.1, mean=[30, 60, 100]), np.array([80.0, 120, 170])
    normal = stats.multivariate_normal(*problem.args[:2], seed=0)
    served, possible = (normal.cdf(top, lower_limit=np.zeros(3)) for top in (capacity, np.full(3, 1e3)))
    assert_agrees(value(problem, capacity, model=problem.subject_to[0]), 1 - served / possible - 0.1)
    assert value(problem, capacity).mean == 370


def erlang_sojourn(servers, rate):
    load = 1 / rate
    full = load**servers / math.factorial(servers) / (1 - load / servers)
    waits = full / (full + sum(load**k / math.factorial(k) for k in range(servers)))
    return load + waits / (servers * rate - 1)


def test_the_tandem_network_and_its_gradient_follow_erlang():
    problem, rates = problems.tandem_network((3, 2), customers=100, warmup=60), np.array([0.6, 1.0])
    slope = sj.gradient(problem.model, rates, KEY, n=2048, args=problem.args)
    assert_agrees(slope.value, erlang_sojourn(3, 0.6) + erlang_sojourn(2, 1.0) + 3.8)
    exact = [erlang_sojourn(c, rate + 1e-20j).imag / 1e-20 + c for c, rate in zip((3, 2), rates, strict=True)]
    assert np.all(np.abs(slope.mean - np.array(exact)) < 4 * slope.stderr)


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (problems.activity_network, {"arcs": [(1, 2), (2, 1)]}, "cycle"),
        (problems.activity_network, {"arcs": [1, 2]}, "pairs"),
        (problems.activity_network, {"costs": [1, 2]}, "13 arcs"),
        (problems.mm1, {"arrival_rate": 0}, "positive"),
        (problems.continuous_newsvendor, {"price": 4}, "order"),
        (problems.inventory, {"periods": 2.5}, "whole"),
        (problems.inventory, {"holding_cost": -1}, "negative"),
        (problems.dynamic_newsvendor, {"prices": [1, 2]}, "as long"),
        (problems.facility_sizing, {"risk": 5}, "between"),
        (problems.facility_sizing, {"mean": [1, 2]}, "covariance"),
        (problems.tandem_network, {"servers": [2, 0]}, "at least 1"),
    ],
)
def test_bad_parameters_are_named(make, keywords, message):
    with pytest.raises(ValueError, match=message):
        make(**keywords)
