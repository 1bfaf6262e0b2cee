import itertools

import jax
import numpy as np
import pytest

import simjax as sj
from tests.solvers.discrete.toys import bowls, ctrl_c_after, systems

KEY = jax.random.key(0)
FAR = bowls([0, 0, 0], sj.Lattice(), [5000, -7, 130])


def search(problem, budget=None, key=KEY, **options):
    return sj.LocalSearch(**{"patience": None if budget else 20_000} | options).search(problem, key, budget)


def test_default_solve_crosses_a_huge_lattice_and_says_that_it_is_local():
    solution = sj.solve(FAR, KEY)
    assert solution.x.tolist() == [5000, -7, 130] and solution.converged
    assert len(solution.history.value) < 40
    assert "local" in str(solution)


@pytest.mark.parametrize("seed", range(8))
def test_finds_the_best_point_under_a_knapsack_constraint(seed):
    rng = np.random.default_rng(seed)
    centre, prices, start = rng.uniform(5, 15, 3), rng.integers(1, 6, 3), rng.integers(0, 7, 3)
    kind = "eq" if seed % 2 else "ub"
    lattice = sj.Lattice(0, 20, **{f"A_{kind}": [prices], f"b_{kind}": [prices @ start]})
    points = np.array(list(itertools.product(range(21), repeat=3)))
    slack = prices @ start - points @ prices
    best = np.min(((points - centre) ** 2).sum(1)[slack == 0 if seed % 2 else slack >= 0])
    found = search(bowls(start, lattice, centre))
    assert lattice.grid(FAR.layout).contains(found.history.x).all()
    assert ((found.x - centre) ** 2).sum() - best < 0.1


def test_leaves_a_point_that_only_three_changes_together_improve():
    valley = 10 * (np.eye(3) - 1 / 3) + 0.01
    assert search(bowls([0, 0, 0], sj.Lattice(), [4, 4, 4], valley, 0.01)).x.tolist() == [4, 4, 4]


def test_shares_a_total_among_sixty_variables():
    centre = np.random.default_rng(0).integers(0, 9, 60)
    start = np.append(centre.sum(), np.zeros(59, int))
    found = search(bowls(start, sj.Lattice(0, A_eq=[np.ones(60)], b_eq=[centre.sum()]), centre + 3))
    assert found.x.tolist() == centre.tolist()
    assert "neighbours that were simulated" in found.notes[1]


def test_noise_alone_seldom_moves_it_downhill():
    problem = systems([0, 0.05, 0.05, 0.05, 0.05, 0.05]).replace(feasible=sj.Lattice(0, 5))
    moved = [search(problem, key=key, patience=200).x != 0 for key in jax.random.split(KEY, 100)]
    assert np.mean(moved) < 0.2  # moving on sample means alone would leave in over half of the runs


def test_maximises():
    hill = bowls([0, 0, 0], sj.Lattice(), [3, -2, 8], -np.eye(3), maximize=True)
    found = search(hill)
    assert found.x.tolist() == [3, -2, 8] and found.history.value[0] < found.history.value[-1]


@pytest.mark.parametrize("budget", [100, 777, 3000])
def test_respects_the_budget(budget):
    found = search(FAR, budget)
    assert found.replications <= budget and found.status == sj.Status.BUDGET


def test_other_endings():
    assert search(FAR, max_moves=2).status == sj.Status.STEP_LIMIT
    assert search(bowls([1, 1, 1], sj.Lattice(0), [0, 0, 0], -np.eye(3))).status == sj.Status.UNBOUNDED
    assert search(bowls([1, 1, 1], sj.Lattice(1, 1), [0, 0, 0])).status == sj.Status.OK
    with ctrl_c_after(2000):
        found = search(FAR)
    assert found.status == sj.Status.INTERRUPTED and found.x[0] > 0


def test_epsilon_sets_the_precision():
    flat = systems(np.zeros(6)).replace(feasible=sj.Lattice(0, 5))
    rough, fine = (search(flat, patience=None, epsilon=epsilon) for epsilon in (0.1, 0.01))
    assert fine.status == sj.Status.OK and fine.replications > 5 * rough.replications


def test_failed_neighbours_are_passed_over_but_a_failed_start_is_an_error():
    problem = systems([3, 2, 1, np.nan, np.inf, 4]).replace(feasible=sj.Lattice(0, 5))
    found = search(problem)
    assert found.x == 2 and "passed over" in found.notes[-1]
    with pytest.raises(sj.SimulationError, match="x = 3"):
        sj.solve(problem.replace(x0=3), KEY, sj.LocalSearch())


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="Lattice"):
        search(systems(np.zeros(6)))
    with pytest.raises(ValueError, match="too small"):
        search(FAR, 10)
