import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import simjax as sj
from simjax.program.quadratic import solve_quadratic
from tests.models import STOCK, bowl


def test_quadratic_programs_agree_with_scipy_on_repeated_rows_and_equalities():
    random, solve = np.random.default_rng(0), jax.jit(solve_quadratic)
    for _ in range(200):
        root, slope, rows = random.normal(size=(4, 6)), 3 * random.normal(size=4), random.normal(size=(6, 4))
        hessian, values = (
            root @ root.T,
            -rows @ random.normal(size=4) - random.uniform(size=6) * (np.arange(6) > 1),
        )
        found = solve(
            np.linalg.inv(hessian),
            slope,
            np.hstack([values, values[2], -values[0]]),
            np.vstack([rows, rows[2], -rows[0]]),
        )
        limits = (
            optimize.LinearConstraint(rows[1:], ub=-values[1:]),
            optimize.LinearConstraint(rows[0], -values[0], -values[0]),
        )
        best = optimize.minimize(
            lambda p, h=hessian, g=slope: p @ h @ p / 2 + g @ p, np.zeros(4), constraints=limits, tol=1e-12
        )
        assert found.feasible
        np.testing.assert_allclose(found.step, best.x, atol=2e-3)
    assert not solve(np.ones(1), np.zeros(1), np.ones(2), np.array([[1.0], [-1.0]])).feasible


def test_numbers_and_lists_become_float_arrays():
    assert sj.Problem(bowl, 1).x0.dtype == np.float32
    problem = sj.Problem(bowl, {"a": [1, 2], "b": 3}, feasible=sj.Box(0, {"a": [5, 6], "b": 7}), args=0.5)
    assert problem.x0["a"].shape == (2,) and problem.args == (0.5,)
    np.testing.assert_array_equal(problem.region.high, [5, 6, 7])
    np.testing.assert_array_equal(
        sj.Problem(bowl, (1, 2), feasible=sj.Box([0, 1], (5, 6))).region.low, [0, 1]
    )


def test_none_leaves_part_of_a_decision_unbounded():
    box = sj.Box({"t": None, "w": 0}, {"t": 1, "w": [None, 2]})
    region = sj.Problem(bowl, {"t": 0, "w": [1, 1]}, feasible=box).region
    np.testing.assert_array_equal([region.low, region.high], [[-np.inf, 0, 0], [1, np.inf, 2]])


def test_a_table_in_args_becomes_an_array():
    assert sj.Problem(bowl, [1, 1], args=pd.DataFrame({"a": [1.0, 2.0]})).args[0].tolist() == [[1], [2]]


def test_a_problem_is_a_pytree():
    doubled = jax.jit(lambda problem: jax.tree.map(lambda leaf: 2 * leaf, problem))(STOCK)
    assert (doubled.x0, doubled.args, doubled.model) == (10, (6, 20), STOCK.model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Box(2, 1), "bounds cross: low = 2, high = 1"),
        (lambda: sj.Box([0, 5], 3), r"x\[1\] the bounds cross"),
        (lambda: sj.Problem(bowl, [1, 9], feasible=sj.Box(0, 5)), r"x0 is outside .* x\[1\] = 9"),
        (lambda: sj.Problem(bowl, np.nan), "x0 .* not a finite number"),
        (
            lambda: sj.Problem(bowl, [1, 1, 1], feasible=sj.Box([0, 0], 5)),
            r"x0.*shape \(3,\), got shape \(2,\)",
        ),
        (
            lambda: sj.Problem(bowl, [1, 1], feasible=sj.Polytope([[1, 1]], [1])),
            r"by 1 \(row 0 of A_ub\).* \[0.5, 0.5\]",
        ),
        (lambda: sj.Problem(bowl, [1, 1], sj.Polytope([[1, 1]], [9], [[1, -1]], [1])), "row 0 of A_eq"),
        (lambda: sj.Problem(bowl, [1, 1], feasible=sj.Polytope([[1, 1, 1]], [9])), "3 columns"),
        (
            lambda: sj.Problem(bowl, [1, 1], feasible=sj.Constraints(equal_zero=lambda x: x @ x - 1)),
            "x0 is outside",
        ),
        (lambda: sj.Polytope(A_eq=[[1, 1]]), "both or neither"),
        (lambda: sj.Problem(bowl, []), "at least one number"),
    ],
)
def test_bad_sets_and_starts_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
