"""Binary first stages, and integer programs that are cut short."""

import signal
import threading

import jax
import numpy as np
import pytest

import simjax as sj
from simjax.linear import highs
from simjax.recourse.decomposition import branching, scenario_solver
from tests.recourse.programs import newsvendor, random_arguments, reference_value

KEY = jax.random.key(0)


def binary_program(seed, whole_recourse, penalised=True):
    arguments = random_arguments(
        np.random.default_rng(seed), 6, "h q", penalised=penalised, decisions=7, rows=3
    )
    arguments["T"] *= 3  # so that half of the decisions at one suit the rows
    integer = whole_recourse * (np.arange(arguments["W"].shape[1]) < 4)
    return arguments | {"integer": True, "y_integer": integer, "high": 1, "b_ub": np.array([4.5])}


@pytest.fixture
def decomposed(monkeypatch):
    monkeypatch.setattr(scenario_solver, "TINY", 0)


@pytest.mark.parametrize("whole_recourse", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_integer_l_shaped_method_matches_scipy(decomposed, seed, whole_recourse):
    arguments = binary_program(seed, whole_recourse, penalised=seed < 3)
    if (best := reference_value(arguments)) == np.inf:
        with pytest.raises(sj.SimulationError, match="infeasible"):
            sj.solve(sj.two_stage(**arguments), KEY, sj.Exact())
        return
    solution = sj.solve(sj.two_stage(**arguments), KEY, sj.Exact())
    assert "integer L-shaped" in solution.notes[0] and set(solution.x) <= {0, 1}
    assert [solution.value.mean, solution.gap.lower] == pytest.approx([best, best], rel=1e-6)
    assert reference_value(arguments, solution.x) == pytest.approx(best, rel=1e-6)


def test_the_extensive_form_takes_over_from_a_weak_relaxation(decomposed, monkeypatch):
    monkeypatch.setattr(branching, "_MOST_VALUED", 1)
    arguments = binary_program(0, True)
    solution = sj.solve(sj.two_stage(**arguments), KEY, sj.Exact())
    assert "extensive" in solution.notes[0] and solution.value.mean == pytest.approx(
        reference_value(arguments)
    )


def test_an_interrupted_decomposition_has_true_bounds(decomposed, monkeypatch):
    def interrupt_once_found(tree, *node):
        if tree.found:
            raise KeyboardInterrupt
        expand(tree, *node)

    arguments, expand = binary_program(0, True), branching._Tree.expand
    monkeypatch.setattr(branching._Tree, "expand", interrupt_once_found)
    with pytest.warns(sj.SimulationWarning, match="Interrupted"):
        solution = sj.solve(sj.two_stage(**arguments), KEY, sj.Exact())
    assert -np.inf < solution.gap.lower < reference_value(arguments) <= solution.gap.upper + 1e-9
    assert solution.value.mean == pytest.approx(reference_value(arguments, solution.x))


def market_split():
    """Cornuéjols and Dawande's program: a good split is easy to find, and a proof takes days."""
    shares = np.random.default_rng(0).integers(0, 100, (7, 60))
    slack = np.hstack([np.eye(7), -np.eye(7)])
    return shares, sj.two_stage(np.zeros(60), 1, shares, slack, shares.sum(axis=1) // 2, high=1, integer=True)


def test_stating_an_integer_program_solves_nothing(monkeypatch):
    monkeypatch.delattr(highs, "load")
    assert not market_split()[1].x0.any()


@pytest.mark.parametrize("status", [sj.Status.TIME_LIMIT, sj.Status.INTERRUPTED])
def test_highs_is_stopped_and_gives_its_incumbent_and_bound(monkeypatch, status):
    (shares, problem), run = market_split(), highs.run

    def run_with_ctrl_c(solver):
        sent = []

        def send(_):
            if not sent:
                sent.append(signal.pthread_kill(threading.main_thread().ident, signal.SIGINT))

        solver.cbMipImprovingSolution.subscribe(send)
        return run(solver)

    if status == sj.Status.INTERRUPTED:
        monkeypatch.setattr(highs, "run", run_with_ctrl_c)
    with pytest.warns(sj.SimulationWarning, match="best decision found so far"):
        solution = sj.solve(problem, KEY, time_limit=1.5 if status == sj.Status.TIME_LIMIT else 60)
    assert solution.status == status and set(solution.x) <= {0, 1} and solution.gap.lower <= 0
    assert solution.value.mean >= np.abs(shares @ solution.x - shares.sum(axis=1) // 2).sum() - 1e-6


def test_a_limit_that_passes_before_any_decision_still_values_the_start():
    problem = newsvendor(sj.dist.Empirical(np.arange(5000.0) ** 2))
    with pytest.warns(sj.SimulationWarning, match="time limit"):
        solution = sj.solve(problem, KEY, sj.Exact(), time_limit=1e-9)
    expected = problem.x0[0] + 4 * np.maximum(np.arange(5000) ** 2 - problem.x0[0], 0).mean()
    assert solution.x == problem.x0 and abs(solution.value.mean - expected) < 4 * solution.value.stderr


def test_workers_start_no_pools_and_accept_one_that_exists():
    def threads_used(earlier):
        data = np.ones(1), np.ones((1, 1)), np.ones(2), np.full(2, 5.0)
        if earlier:
            highs.load(*data, threads=earlier).run()
        solver = highs.load(*data)
        assert highs.run(solver) == highs.OPTIMAL
        return solver.getOptionValue("threads")[1]

    assert [highs.in_workers([lambda k=k: threads_used(k)])[0] for k in (0, 2)] == [1, 0]
