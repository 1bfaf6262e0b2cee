import jax
import numpy as np
import pytest

import simjax as sj
from simjax.recourse import sampled
from simjax.recourse.decomposition.second_stage import SecondStage
from simjax.recourse.fresh_value import fresh_value
from simjax.recourse.programs.lattice import balanced_samples
from simjax.recourse.programs.reduced import reduced
from simjax.recourse.programs.uncertainty import all_scenarios
from tests.recourse.programs import newsvendor

KEY, SIDES, ITEMS = jax.random.key(0), 6, 8


@pytest.fixture(scope="module")
def dice():
    """Each unit of cover costs 1, and each by which the highest of eight dice passes it costs 4."""
    die = sj.dist.Empirical(np.arange(1, SIDES + 1), weights=[32, 16, 8, 4, 2, 1])
    return newsvendor(die, T=np.ones((ITEMS, 1)), W=np.ones((ITEMS, 1)))


def expected_cost(cover):
    below = (np.cumsum([0, 32, 16, 8, 4, 2, 1]) / 63) ** ITEMS
    return cover + 4 * np.diff(below) @ np.maximum(np.arange(1, SIDES + 1) - cover, 0)


def test_lattice_samples_are_fair_and_balanced(dice):
    means = np.array([sample.mean(axis=0) for sample in balanced_samples(dice.model.program, KEY, 101, 400)])
    assert np.all(np.abs(means.mean(axis=0) - 120 / 63) < 4 * means.std(axis=0) / 400**0.5)
    assert means.std() < 0.3 * 1.19 / 101**0.5  # of independent draws


def test_the_control_variate_keeps_the_mean_and_cuts_the_error(dice):
    plain, sharp = (
        fresh_value(dice.model.program, np.array([3.5]), KEY, 4096, sharp=s) for s in (False, True)
    )
    for value in plain, sharp:
        assert abs(value.mean - expected_cost(3.5)) < 4 * value.stderr and value.n == 4096
    assert sharp.stderr < plain.stderr / 2


@pytest.mark.parametrize("runs", [1, pytest.param(100, marks=pytest.mark.long)])
def test_the_default_bounds_hold_at_their_level(dice, monkeypatch, runs):
    """Each bound should miss in 5% of runs; the counts allow three standard errors more."""
    monkeypatch.setattr(sampled, "default_sample", lambda *_: 40)
    best = min(map(expected_cost, range(SIDES + 1)))
    gaps = [sj.solve(dice, jax.random.key(seed), report_n=1024).gap for seed in range(runs)]
    misses = np.sum([(gap.lower > best, gap.upper < best) for gap in gaps], axis=0)
    assert misses.max() <= 0.05 * runs + 3 * (0.0475 * runs) ** 0.5 + 0.5
    assert np.median([gap.upper - gap.lower for gap in gaps]) < 0.05 * best


def test_a_sampled_solve_compiles_only_its_sample(dice, compilations):
    solution = sj.solve(dice, KEY, sj.SAA(200))
    assert abs(solution.value.mean - expected_cost(solution.x[0])) < 4 * solution.value.stderr
    assert len(compilations) <= 1


def test_a_scenario_that_the_search_missed_is_named():
    problem = newsvendor(sj.dist.Empirical([10, 30], weights=[999, 1]), y_high=1)
    with pytest.raises(sj.SimulationError, match="infeasible at this decision.*row 0 = 30"):
        sj.solve(problem, KEY, sj.SAA(2))


@pytest.mark.parametrize("seed", range(8))
def test_a_reduced_second_stage_has_the_same_values(seed):
    """Routes share links, and a link with no capacity closes its routes."""
    rng = np.random.default_rng(seed)
    links = np.vstack([np.eye(9)[:2] * [[2], [1]], rng.random((4, 9)) < 0.3])
    W = np.block([[links, np.zeros((6, 3))], [np.kron(np.eye(3), np.ones(3)), np.eye(3)]])
    sign = rng.choice([-1, 1], 9)
    program = sj.two_stage(
        c=np.ones(6),
        q=np.append(rng.uniform(-1, 2, 9), [5, 5, 5]),
        T=-sign[:, None] * np.eye(9, 6),
        W=sign[:, None] * W,
        h=[0] * 6 + [sj.dist.Empirical(s * np.array([1.0, 4.0])) for s in sign[6:]],
        sense=[("<=", ">=")[int(s < 0)] for s in sign[:6]] + ["="] * 3,
        y_low=np.append(np.full(9, 0.125), np.zeros(3)) * (seed % 2),
    ).model.program
    x = links @ program.second.low[:9] + [1, 0, 0, 3, 2, 50]
    (smaller, settled), (scenarios, _) = reduced(program, x), all_scenarios(program.factors)
    assert smaller.second.matrix.shape[0] <= 6
    values = [SecondStage(each).solve(x, scenarios).values for each in (program, smaller)]
    np.testing.assert_allclose(values[1] + settled, values[0])
