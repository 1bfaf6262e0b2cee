import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax.gradients.checking.comparison import Comparison
from tests.gradients.faults import CORRECT, FAULTY
from tests.models import KEY, count_cost, keys, late

DIAGNOSES = {
    "indicator": "exactly zero",
    "rounding": "rounding",
    "clock": "sj.Score()",
    "fixed charge": "FiniteDifference",
    "jax.random draw": "wrong in x[1]\n",
    "untaken branch": "untaken branch",
    "used twice": "used twice",
    "dropped in a loop": "dropped instead of carried",
    "stale stream": "A stream is dropped",
    "numpy draw": "numpy.random",
}


@pytest.mark.parametrize("kind", FAULTY)
@pytest.mark.long
def test_each_fault_is_caught_and_explained(kind):
    model, x, args = FAULTY[kind]
    checks = [sj.check_gradient(model, x, key, args=args) for key in keys(5)]
    assert [check.verdict for check in checks] == ["wrong"] * 5
    assert not checks[0].ok and DIAGNOSES[kind] in str(checks[0])


@pytest.mark.parametrize("kind", ["used twice", "dropped in a loop", "stale stream", "numpy draw"])
def test_misused_randomness_is_reported_without_being_asked(kind):
    model, x, args = FAULTY[kind]
    for call in (sj.estimate, sj.gradient):
        with pytest.warns(sj.SimulationWarning, match=DIAGNOSES[kind]):
            call(model, x, KEY, n=2048, args=args)


def test_a_solution_says_that_its_model_looks_wrong():
    problem = sj.Problem(FAULTY["used twice"][0], 1.0, feasible=sj.Choices([1.0, 2.0]))
    with pytest.warns(sj.SimulationWarning, match="used twice"):
        assert "the model looks wrong" in str(sj.solve(problem, KEY))


@pytest.mark.parametrize("kind", CORRECT)
@pytest.mark.long
def test_correct_models_pass(kind):
    model, x, args = CORRECT[kind]
    assert all(sj.check_gradient(model, x, key, args=args).ok for key in keys(3))


def test_the_estimator_given_is_the_one_checked():
    assert sj.check_gradient(late, 1.0, KEY, estimator=sj.Score()).ok
    assert "sj.Mixed()" in sj.check_gradient(count_cost, 5.0, KEY, estimator=sj.IPA()).remedy


def test_it_is_undecided_without_the_power():
    assert sj.check_gradient(count_cost, 9.5, KEY, n=20).verdict == "undecided"
    never = sj.check_gradient(lambda x, key: jax.random.normal(key) > x, 20.0, KEY, n=1000)
    assert not never.ok and "undecided" in str(never)


def test_a_fault_among_many_coordinates_is_narrowed_down():
    def one_jump(x, key):
        z = jax.random.normal(key, x.shape)
        return jnp.sum((x - z) ** 2) + 5.0 * (z[40] > x[40])

    assert sj.check_gradient(one_jump, np.ones(64), KEY).wrong == ("x[40] to x[41]",)


@pytest.mark.parametrize(("second_miss", "verdict"), [(0.0, "ok"), (0.004, "wrong")])
def test_a_narrow_miss_is_settled_by_a_larger_sample(second_miss, verdict, monkeypatch):
    def scripted(*arguments):
        n = arguments[-1]
        return Comparison(1.0, 1.0 + (0.004 if n == 4000 else second_miss), 0.001 * (4000 / n) ** 0.5)

    monkeypatch.setattr("simjax.gradients.checking.findings.compare", scripted)
    assert sj.check_gradient(count_cost, 2.0, KEY).verdict == verdict
