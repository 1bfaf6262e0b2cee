import csv

import jax
import numpy as np
import pytest

import simjax as sj
from simjax.cli import main
from tests.recourse.trees import line, random_tree, reference_value, save

KEY = jax.random.key(0)


@pytest.fixture
def store(tmp_path):
    return save(tmp_path, random_tree(np.random.default_rng(0), "INDEP BLOCKS")[0])


@pytest.mark.parametrize("form", ["INDEP", "BLOCKS", "SCENARIOS", "INDEP BLOCKS SCENARIOS"])
def test_trees_match_an_extensive_form_written_scenario_by_scenario(tmp_path, form):
    for seed in range(4):
        stoch, scenarios = random_tree(np.random.default_rng(seed), form)
        integer = seed == 0 and " " not in form
        solution = sj.solve(sj.read_smps(save(tmp_path, stoch, integer)), KEY)
        assert solution.value.mean == pytest.approx(reference_value(scenarios, integer), rel=1e-6)
        nodes = [len({known[t] for _, _, known in scenarios}) for t in range(4)]
        assert [len(period.x) for period in solution.details["plan"]] == nodes


def test_the_plan_balances_at_every_node_and_its_values_add_up(store):
    solution = sj.solve(sj.read_smps(store), KEY, sj.Exact())
    root, _, before, last = solution.details["plan"]
    assert dict(zip(root.names, root.x[0], strict=True)) == pytest.approx(solution.labelled)
    assert root.value[0] + 3 == pytest.approx(solution.value.mean) and root.parent.tolist() == [-1]
    (buy, sell, keep), data = last.x.T, dict(zip(last.data_names, last.data.T, strict=True))
    arriving = solution.labelled["DEAL"] + data["KEEP2 in FLOW3"] * before.x[last.parent, 2]
    np.testing.assert_allclose(buy + arriving, sell + keep, atol=1e-9)
    np.testing.assert_allclose(last.value, last.x @ [2, -4, 0.1])
    later = np.bincount(last.parent, last.probability * last.value) / before.probability
    np.testing.assert_allclose(before.value, before.x @ [2, -4, 0.1] + later)
    assert last.probability.sum() == pytest.approx(1) and "16 nodes" in repr(last)


def test_a_new_feasible_set_is_honoured(store):
    problem = sj.read_smps(store)
    rows = {name: getattr(problem.feasible, name) for name in ("A_ub", "b_ub", "A_eq", "b_eq")}
    forced = problem.replace(
        feasible=sj.Polytope(**rows, low=[9, 0, 0, 0], high=[9, 6, 9, 9]), x0=[9, 0, 0, 0]
    )
    solution = sj.solve(forced, KEY)
    assert solution.labelled["DEAL"] == 9 and solution.value.mean > sj.solve(problem, KEY).value.mean + 1


def test_the_command_writes_the_whole_plan(store, capsys):
    assert main(["solve", str(store), "--output", str(store.with_name("plan.csv"))]) == 0
    with store.with_name("plan.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 4 + 3 * (2 + 8 + 16) and "tree of 4 stages" in capsys.readouterr().out
    assert sum(float(row["probability"]) for row in rows if row["name"] == "BUY3") == pytest.approx(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: sj.solve(problem, KEY, sj.SAA(10)),
        lambda problem: sj.solve(problem, KEY, sj.SA()),
        lambda problem: sj.estimate(problem.model, problem.x0, KEY, n=10),
        lambda problem: sj.gradient(problem.model, problem.x0, KEY, n=10),
        lambda problem: sj.optimality_gap(problem, problem.x0, KEY, n=10, batches=2),
        lambda problem: sj.value_of_information(problem, problem.x0),
        lambda problem: sj.sweep(problem, KEY),
    ],
)
def test_what_needs_two_stages_says_so(store, call):
    with pytest.raises(ValueError, match="only to two-stage programs, and this one has 4"):
        call(sj.read_smps(store))


def test_a_huge_tree_is_refused_with_its_size(tmp_path):
    entries = [
        f"{line(kind, t, k + 1)} 0.01" for kind in ("price", "demand") for t in (1, 2, 3) for k in range(100)
    ]
    with pytest.raises(ValueError, match="too large: 1,000,000,000,000 scenarios"):
        sj.solve(sj.read_smps(save(tmp_path, "\n".join(["STOCH\nINDEP", *entries, "ENDATA"]))), KEY)


@pytest.mark.parametrize(
    "stoch, message",
    [
        ("INDEP NORMAL\n RHS WANT1 5 1", "line 3: a NORMAL entry applies only to two stages"),
        ("SCENARIOS\n SC A ROOT 1 T9", "line 3: period 'T9' is not in the time file"),
        (
            "SCENARIOS\n SC A ROOT .5 T1\n SC B A .5 T3\n RHS WANT2 1",
            "line 4: scenario 'B' differs in RHS WANT2",
        ),
        ("INDEP\n BUY3 FLOW1 1 .5\n BUY3 FLOW1 2 .5", "line 3: .* 'FLOW1' uses the period T3 column"),
        ("INDEP\n RHS WANT2 -1 .5\n RHS WANT2 2 .5", "infeasible: .* up to period T2"),
        ("INDEP\n KEEP3 COST -9 .5\n KEEP3 COST -8 .5", "unbounded"),
    ],
)
def test_faults_are_named(tmp_path, stoch, message):
    with pytest.raises((ValueError, sj.SimulationError), match=message):
        sj.solve(sj.read_smps(save(tmp_path, f"STOCH\n{stoch}\nENDATA")), KEY)


def test_an_entry_cannot_be_known_after_it_is_needed(tmp_path):
    with pytest.warns(sj.SimulationWarning, match="line 3: period 'T3' comes after .* taken to be 'T1'"):
        sj.read_smps(save(tmp_path, "STOCH\nINDEP\n RHS WANT1 1 T3 .5\n RHS WANT1 2 T3 .5\nENDATA"))
