import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from tests.models import KEY, assert_mean, assert_within, coverage, keys, late

DESIGNS = (0.5, 1.0, 1.5)
CALLS = []


def costly(value):
    """A square that counts how often it is computed."""

    def on_host(value):
        CALLS.append(value.size)
        return np.square(value)

    return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), value.dtype), value, vmap_method="expand_dims")


@sj.model
def counted(x, rng):
    value, rng = rng.draw(sj.dist.Normal(x, 1.0))
    return costly(value), rng


@sj.model
def square(x, rng):
    value, rng = rng.draw(sj.dist.Normal(x, 1.0))
    return value**2, rng


def filled(model, key, batch=50, window=4):
    archive = sj.Archive(model, like=0.0, batch=batch, window=window)
    for design, own in zip(DESIGNS, jax.random.split(key, 3), strict=True):
        archive = archive.add(design, own)
    return archive


def test_a_response_curve_covers_and_its_effective_size_is_right():
    points = jnp.array([0.7, 1.0, 1.2])
    curves = jax.vmap(lambda key: sj.response_curve(late, points, key, reference=1.0, n=1000))(keys(1000))
    assert 0.92 <= coverage(curves.value, np.exp(-1 / points)) <= 0.98
    assert 0.92 <= coverage(curves.gradient, np.exp(-1 / points) / points**2) <= 0.98
    np.testing.assert_allclose(np.median(curves.effective_n, axis=0), 1000 * points * (2 - points), rtol=0.02)


def test_a_response_curve_computes_the_cost_once_and_warns_where_weights_collapse():
    CALLS.clear()
    with pytest.warns(sj.SimulationWarning, match="collapses at 2 of 4"):
        curve = sj.response_curve(counted, [0.0, 0.5, 4.0, 40.0], KEY, reference=0.0, n=2048)
    assert curve.collapsed.tolist() == [False, False, True, True]
    assert sum(CALLS) == 2048 + 128  # the sample and its pilot


def test_reweighting_refuses_a_moving_support():
    with pytest.raises(ValueError, match="moves the support"):
        sj.response_curve(
            sj.model(lambda x, rng: rng.draw(sj.dist.Uniform(0, x))), [1.0], KEY, reference=2.0, n=10
        )


@pytest.mark.parametrize("weights", ["individual", "mixture"])
@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.long
def test_green_estimators_equal_their_formulas(weights, normalise):
    archive = filled(sj.model(lambda x, rng: rng.draw(sj.dist.Normal(x, 1.0))), KEY)
    draws = np.asarray(archive.outputs[:3], float)

    def formula(x):
        own = stats.norm.pdf(draws, np.array(DESIGNS)[:, None])
        mixture = np.mean([stats.norm.pdf(draws, design) for design in DESIGNS], axis=0)
        weight = stats.norm.pdf(draws, x) / (own if weights == "individual" else mixture)
        return (weight * draws).mean() / (weight.mean() if normalise else 1)

    result = archive.gradient(0.8, weights=weights, normalise=normalise)
    np.testing.assert_allclose(
        [result.value.mean, result.mean],
        [formula(0.8), (formula(0.8001) - formula(0.7999)) / 2e-4],
        rtol=1e-4,
    )


def test_green_estimators_are_unbiased_for_designs_fixed_beforehand():
    def both(key):
        archive = filled(square, key, batch=5)
        results = [
            archive.gradient(0.8, weights=weights, normalise=False) for weights in ("individual", "mixture")
        ]
        return jnp.array([[result.value.mean, result.mean] for result in results])

    assert_mean(jax.vmap(both)(keys(4000)), [1.64, 1.6])


def test_reuse_does_not_run_the_cost_again_and_the_window_forgets():
    CALLS.clear()
    archive = filled(counted, KEY, window=2)
    result = archive.gradient(1.2)
    assert not archive.reruns_cost and sum(CALLS) == 3 * 50
    assert result.n == 100 and sorted(archive.designs[:, 0]) == [1.0, 1.5]


def test_a_cost_that_x_enters_directly_is_rerun():
    @sj.model
    def direct(x, rng):
        value, rng = rng.draw(sj.dist.Normal(x, 1.0))
        return x * value, rng

    archive = filled(direct, KEY, batch=3000)
    assert archive.reruns_cost
    assert_within(archive.gradient(0.8).value, 0.64)
    assert_within(archive.gradient(0.8), 1.6)


def test_an_archive_refuses_what_it_cannot_reweight():
    problem = sj.problems.service_rate()
    with pytest.raises(TypeError, match="several cycles"):
        sj.Archive(problem.model, 2.0, batch=5, args=problem.args)
    with pytest.raises(ValueError, match="empty"):
        sj.Archive(square, 0.0, batch=5).gradient(0.0)
