import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax.problems import assembly_line, service_rate
from tests.solvers.discrete.toys import bowls, ctrl_c_after, systems

KEY = jax.random.key(0)
QUICK = sj.SAA(1024)


def wells(x, key, a, shape):
    """Least at `a ** power + jump * (a > 1.5)`, unless a second well, at -3, is deeper."""
    power, jump, second = shape
    near = (x - a**power - jump * (a > 1.5) - 0.01 * jax.random.normal(key)) ** 2
    return jnp.minimum(near, (x + 3) ** 2 + second)


def well(power=2.0, jump=0.0, second=1e6, high=100.0, x0=1.0):
    return sj.Problem(wells, x0, feasible=sj.Box(-10, high), args=(2.0, np.array([power, jump, second])))


def follow(problem, a=1.0, budget=None, corrector=QUICK, **options):
    return sj.Homotopy((a, problem.args[1]), corrector, **options).search(problem, KEY, budget)


@pytest.mark.long
def test_follows_the_mm1_service_rate_as_arrivals_grow():
    solver = sj.Homotopy(service_rate(0.5), QUICK, predictor="secant")
    path = solver.search(service_rate(4.0), KEY, None).details
    arrivals = path.args[0]
    assert arrivals[[0, -1]].tolist() == [0.5, 4.0] and len(arrivals) > 4 and path.converged.all()
    np.testing.assert_allclose(path.x, arrivals + np.sqrt(arrivals / 0.25), rtol=0.02)
    exact = arrivals / (path.x - arrivals) + 0.25 * path.x
    assert np.all(np.abs(path.value.mean - exact) < 4 * path.value.stderr)
    assert path.value.interval()[0].shape == arrivals.shape


@pytest.mark.long
def test_the_implicit_predictor_has_the_paths_slope():
    path = follow(well()).details
    a = path.args[0]
    assert set(path.predictors[1:]) == {"implicit"}
    np.testing.assert_allclose((path.predicted[1:] - path.x[:-1]) / np.diff(a), 2 * a[:-1], rtol=0.01)


def test_stays_on_a_bound_that_becomes_active_and_leaves_one_that_does_not_stay():
    path = follow(well(high=2.0)).details
    np.testing.assert_allclose(path.x, np.minimum(path.args[0] ** 2, 2), atol=0.005)
    assert path.predicted.max() <= 2
    path = follow(well(high=6.0), a=3.0).details
    np.testing.assert_allclose(path.x, np.minimum(path.args[0] ** 2, 6), atol=0.005)


def test_a_bound_moves_with_an_easy_problem():
    easy = well(power=5.0, high=0.5, x0=0.5).replace(args=(1.0, well(power=5.0).args[1]))
    path = sj.Homotopy(easy, QUICK).search(well(power=5.0, high=1.5), KEY, None).details
    np.testing.assert_allclose(path.x, 0.5 + path.t, atol=1e-5)
    np.testing.assert_allclose(path.predicted, path.x, atol=1e-4)


def test_steps_shorten_where_the_path_bends():
    straight, bent = (follow(well(power)).details.t for power in (1.0, 6.0))
    assert np.diff(straight).max() == 0.25 and len(bent) > 1.5 * len(straight)


def test_keeps_to_its_well_where_a_cold_start_falls_into_another():
    problem = well(power=3.0, second=1.0)
    assert QUICK.search(problem, KEY, None).x == pytest.approx(-3, abs=0.01)
    assert follow(problem).x == pytest.approx(8, abs=0.01)


def test_crosses_a_jump_that_derivatives_cannot_see():
    path = follow(well(power=1.0, jump=2.0)).details
    np.testing.assert_allclose(path.x, path.args[0] + 2 * (path.args[0] > 1.5), atol=0.005)
    assert np.diff(path.t).min() < 0.03


def test_falls_back_on_the_secant_where_second_derivatives_are_not_valid(monkeypatch):
    monkeypatch.setattr(
        "simjax.solvers.homotopy.homotopy.optimum_tangent", lambda *_, **__: (np.ones(1), 0.0, False)
    )
    path = follow(well()).details
    assert path.predictors[:3] == ("start", "previous", "secant")
    slopes = np.diff(path.x) / np.diff(path.t)
    np.testing.assert_allclose(
        path.predicted[2:], path.x[1:-1] + slopes[:-1] * np.diff(path.t)[1:], rtol=1e-5
    )


@pytest.mark.parametrize("budget", [20_000, 200_000])
def test_respects_a_budget_too_small_for_some_steps(budget):
    search = follow(well(), budget=budget, predictor="secant")
    assert search.replications <= budget and search.x == pytest.approx(4, abs=0.01)
    assert search.history.replications[-1] == search.replications


def test_ctrl_c_returns_the_path_so_far():
    with ctrl_c_after(15_000):
        search = follow(well(), predictor="secant")
    assert search.status == sj.Status.INTERRUPTED and search.details.t[-1] < 1
    assert search.x == search.details.x[-1]


def test_a_lost_path_says_where():
    with pytest.raises(sj.SimulationError, match="lost its path at t = 0: "):
        follow(well(power=0.5), a=-1.0)


def test_walks_a_lattice_and_switches_among_choices():
    problem = bowls([0, 0, 0], sj.Lattice(0, 50), [16, 32, 48])
    solver = sj.Homotopy((0.0, *problem.args[1:]), sj.LocalSearch(patience=4000))
    path = solver.search(problem, KEY, None).details
    assert np.abs(path.x - path.args[0]).max() < 0.7 and np.array_equal(path.predicted[1:], path.x[:-1])
    solver = sj.Homotopy(systems([0, 1, 2, 3, 4, 5]))
    solution = sj.solve(systems([5, 4, 3, 2, 1, 0]), KEY, solver, budget=50_000)
    assert solution.details.x[[0, -1]].tolist() == [0, 5] and solution.replications <= 50_000
    assert "t = 1.000" in str(solution.details)


@pytest.mark.long
def test_reaches_the_best_design_of_a_small_line():
    options = {"stations": 4, "jam_spread": 5, "buffer_budget": 4, "parts": 100, "warmup": 30}
    line, easy = assembly_line(jam_rate=0.05, **options), assembly_line(jam_rate=0.0, **options)
    table = sj.DiscreteSAA(256).search(line, jax.random.key(1), None).details
    search = sj.Homotopy(easy, n=128).search(line, KEY, 30_000)
    found = (table.candidates["buffers"] == search.x["buffers"]).all(1)
    assert (
        table.values[found & (table.candidates["pallets"] == search.x["pallets"])]
        > 0.995 * table.values.max()
    )
    assert abs(search.details.value.mean[0] - 1) <= np.finfo(np.float32).eps


def test_misuse_is_explained():
    for start, message in [((1.0,), "laid out"), (well(), "no path"), ((1.0, np.zeros(2)), "shaped like")]:
        with pytest.raises(ValueError, match=message):
            sj.solve(well(), KEY, sj.Homotopy(start))
    with pytest.raises(ValueError, match="too small for the homotopy"):
        follow(well(), budget=100)
    with pytest.raises(TypeError, match="corrector"):
        sj.Homotopy((1.0,), "SAA")
    with pytest.raises(ValueError, match="step"):
        sj.Homotopy((1.0,), step=0)
