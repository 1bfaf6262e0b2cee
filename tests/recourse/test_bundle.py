import jax
import numpy as np
import pytest

import simjax as sj
from simjax.recourse.decomposition import scenario_solver
from simjax.recourse.decomposition.second_stage import SecondStage
from simjax.recourse.decomposition.warm_highs import WarmHighs
from simjax.recourse.programs.uncertainty import all_scenarios
from tests.recourse.programs import newsvendor, random_arguments, reference_value

KEY = jax.random.key(0)
KINDS = ["h", "h T", "h q", "h W", "h y_high", "h q T W y_high"]


@pytest.fixture(params=["bundle", "extensive"])
def either_method(request, monkeypatch):
    monkeypatch.setattr(scenario_solver, "TINY", 0 if request.param == "bundle" else np.inf)


@pytest.fixture
def bundle_only(monkeypatch):
    monkeypatch.setattr(scenario_solver, "TINY", 0)


@pytest.mark.parametrize(
    "kind, penalised", [("h", True), (KINDS[-1], True), *((kind, False) for kind in KINDS)]
)
def test_matches_an_independent_extensive_form(either_method, kind, penalised):
    arguments = random_arguments(
        np.random.default_rng([KINDS.index(kind), penalised]), 40, kind, penalised=penalised
    )
    best = reference_value(arguments)
    solution = sj.solve(sj.two_stage(**arguments), KEY, sj.Exact())
    assert solution.value.mean == pytest.approx(best, rel=1e-7)
    assert reference_value(arguments, solution.x) == pytest.approx(best, rel=1e-7)
    assert best - 1e-6 * abs(best) <= solution.gap.lower <= best + 1e-9 * abs(best)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_subsample_start_in_other_units(bundle_only, unit):
    arguments = random_arguments(np.random.default_rng(0), 450, "h T")
    scaled = arguments | {name: unit * arguments[name] for name in ("c", "q", "b_ub", "y_high")}
    scaled["scenarios"] = [s | {"h": unit * s["h"]} for s in arguments["scenarios"]]
    solution = sj.solve(sj.two_stage(**scaled), KEY, sj.Exact())
    assert solution.value.mean == pytest.approx(unit**2 * reference_value(arguments), rel=1e-7)


def test_feasibility_cuts_find_the_worst_case(bundle_only):
    demand = np.arange(1.0, 501.0)
    solution = sj.solve(newsvendor(sj.dist.Empirical(demand), q=[0.5], y_high=10), KEY, sj.Exact())
    assert solution.x == pytest.approx([490])
    assert solution.value.mean == pytest.approx(490 + 0.5 * np.maximum(demand - 490, 0).mean())


def test_a_rare_scenario_bounds_what_a_subsample_leaves_unbounded(bundle_only):
    penalties = [{"q": [0.5 + k / 1e4]} for k in range(500)] + [{"q": [1e7]}]
    chances = np.append(np.full(500, (1 - 1e-6) / 500), 1e-6)
    problem = sj.two_stage(
        [-1], None, [[1]], [[-1]], [7], sense="<=", scenarios=penalties, probabilities=chances
    )
    assert sj.solve(problem, KEY, sj.Exact()).x == pytest.approx([7])


def test_a_spent_budget_still_gives_a_true_bound(bundle_only):
    arguments = random_arguments(np.random.default_rng(1), 40, "h T")
    with pytest.warns(sj.SimulationWarning, match="budget"):
        solution = sj.solve(sj.two_stage(**arguments), KEY, sj.Exact(), budget=90)
    assert solution.replications <= 90
    assert solution.gap.lower < reference_value(arguments) < solution.gap.upper


@pytest.mark.parametrize("kind", ["h", "h T y_high", "q", "h q T"])
def test_reused_bases_give_what_highs_gives(kind, monkeypatch):
    arguments = random_arguments(np.random.default_rng(2), 400, kind, rows=3, columns=3)
    program, x = sj.two_stage(**arguments).model.program, np.array([1.0, 2.5, 2.0, 1.5])
    scenarios, _ = all_scenarios(program.factors)
    expected = WarmHighs(program).solve(*program.recourse_bounds(x), scenarios, np.full(400, None))
    sent, solve = [], WarmHighs.solve
    monkeypatch.setattr(WarmHighs, "solve", lambda *given: sent.append(len(given[3])) or solve(*given))
    found = SecondStage(program).solve(x, scenarios)
    assert sum(sent) < 100
    np.testing.assert_allclose(found.values, expected.values, atol=1e-7)
    np.testing.assert_allclose(found.duals, expected.duals, atol=1e-7)


def test_integers_in_both_stages():
    arguments = random_arguments(np.random.default_rng(3), 4, "h", rows=2, columns=3)
    whole = arguments | {"integer": True, "y_integer": np.arange(7) < 3}
    solution = sj.solve(sj.two_stage(**whole), KEY)
    assert solution.value.mean == pytest.approx(reference_value(whole), rel=1e-6)
    assert solution.value.mean > reference_value(arguments) + 1e-3


@pytest.mark.parametrize(
    "changes, message",
    [
        (
            {"y_high": 1, "high": 25},
            r"second stage is infeasible in scenario 2 \(right-hand side of row 0 = 30\)",
        ),
        (
            {"y_high": 1, "sense": "="},
            "second stage is infeasible in scenario .* that the other scenarios allow",
        ),
        (
            {"scenarios": [{"q": [1]}, {"q": [-0.5]}]},
            r"second stage is unbounded in scenario 1 \(cost of y\[0\]",
        ),
        ({"c": [-1], "names": ["stock"]}, "first stage is unbounded"),
        ({"A_ub": [[1]], "b_ub": [-1]}, "first stage is infeasible"),
    ],
)
def test_failures_name_stage_and_scenario(either_method, changes, message):
    listed = {"scenarios": [{"h": 10}, {"h": 20}, {"h": 30}]}
    with pytest.raises(sj.SimulationError, match=message):
        sj.solve(newsvendor(10, **listed | changes), KEY, sj.Exact())
