""" "Converged" needs evidence, and an optimum is not mistaken for a failure."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from tests.gradients.known import D, drawn
from tests.models import KEY, bowl


def quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SimulationWarning)
        return sj.solve(*arguments, **keywords)


def valley(x, key):
    return 50 * (x[1] - x[0] ** 2) ** 2 + (2 - x[0]) ** 2 + 0.1 * jax.random.normal(key)


@pytest.mark.parametrize("solver", [None, sj.SA(), sj.SAA(64)], ids=["default", "SA", "SAA"])
def test_in_a_curved_valley_the_verdict_is_the_truth(solver):
    solution = quietly(sj.Problem(valley, [-1.0, 1.0]), KEY, solver)
    there = np.allclose(solution.x, [2, 4], atol=0.2)
    assert solution.converged == there and (there or isinstance(solver, sj.SA))


@pytest.mark.parametrize("solver", [None, sj.SA(), sj.SAA(64)], ids=["default", "SA", "SAA"])
def test_a_start_at_the_optimum_has_converged_and_one_at_a_peak_has_not(solver):
    problem = sj.Problem(valley, [2.0, 4.0])
    assert sj.solve(problem, KEY, solver).converged
    assert quietly(problem.replace(maximize=True), KEY, solver).status == sj.Status.FLAT


@pytest.mark.long
def test_a_search_leaves_a_rate_of_zero():
    """The mean cost is rate² - 6 rate, although the score at zero says that it rises."""
    model = drawn(D.Poisson, lambda rate, sales: rate**2 + rate - 7.0 * sales)
    problem = sj.Problem(model, 0.0, feasible=sj.Box(0, 10), convex=True)
    assert sj.solve(problem, KEY).x == pytest.approx(3, abs=0.1)
    with pytest.warns(sj.SimulationWarning, match="edge of its range"):
        assert sj.optimality_gap(problem, 0.0, KEY, n=200, batches=4).bound == np.inf


def test_a_noisy_smooth_fit_is_not_taken_for_jumps():
    """The product of two independent errors has the squared mean error for its mean, and wild paths."""

    def misfit(x, z):
        errors = jnp.stack([x[0] + x[1] * z, (x[0] + x[1] * z) ** 2]).mean(-1) - jnp.array([[1.0], [1.25]])
        return errors[:, 0] @ errors[:, 1]

    problem = sj.Problem(drawn(lambda x: D.Normal(), misfit, (2, 10)), [0.3, 1.0], feasible=sj.Box(0.01, 3))
    solution = sj.solve(problem, KEY, budget=1_000_000)
    assert "autodiff" in solution.notes[0] and np.allclose(solution.x, [1, 0.5], atol=0.03)


@pytest.mark.long
def test_many_variables_converge_when_the_cost_stops_falling():
    centre = np.linspace(1, 3, 150)
    problem = sj.Problem(bowl, np.ones(150), args=(centre,))
    solution = sj.solve(problem, KEY)
    # Averaging N replications leaves a squared error of 1 / N in each coordinate.
    assert solution.converged and np.sum((solution.x - centre) ** 2) < 4 * 150 / solution.effective_n
    assert not quietly(problem, KEY, sj.SA(1e-4, steps=300)).converged


def test_the_count_of_replications_does_not_wrap_under_jit():
    problem = sj.Problem(lambda x, key: (x - 1) ** 2, 0.0)
    count = jax.eval_shape(
        lambda key: sj.solve(problem, key, sj.SA(steps=2**16, batch=2**16)), KEY
    ).replications
    assert np.finfo(count.dtype).max > 2**32
