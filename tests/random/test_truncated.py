import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import integrate, special, stats

import simjax as sj
from simjax.random.stream import open_stream
from tests.models import KEY, assert_within

D, INF = sj.dist, np.inf
U = np.array([0.0011, 0.1013, 0.4013, 0.7013, 0.9989])
long = pytest.mark.long


class Logistic(D.Distribution):
    """A user's law, whose quantile cannot resolve its upper tail."""

    def __init__(self, loc):
        self.loc = loc

    def quantile(self, u):
        return self.loc + jnp.log(u / (1 - u))

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.loc)

    def cdf(self, value):
        return jax.nn.sigmoid(value - self.loc)

    def sf(self, value):
        return jax.nn.sigmoid(self.loc - value)


def exact_quantiles(law, low, high):
    upper = law.sf(low) < law.cdf(high)
    if upper:
        return law.isf(law.sf(low) * (1 - U) + law.sf(high) * U)
    return law.ppf(law.cdf(low) * (1 - U) + law.cdf(high) * U)


@pytest.mark.parametrize(
    ("ours", "theirs", "point"),
    [
        (lambda p: D.Normal(p, 0.005), lambda p: stats.norm(p, 0.005), (1.1, -1, 1)),
        pytest.param(
            lambda p: D.Exponential(rate=p), lambda p: stats.expon(scale=1 / p), (2.0, 100, INF), marks=long
        ),
        pytest.param(Logistic, stats.logistic, (1.0, 30, 32), marks=long),
        pytest.param(
            lambda p: stats.fisk(3, scale=p), lambda p: stats.fisk(3, scale=p), (2.0, 1, 50), marks=long
        ),
        pytest.param(D.Normal, stats.norm, (1.0, -0.5, 2), marks=long),
        pytest.param(Logistic, stats.logistic, (1.0, 0, 3), marks=long),
        pytest.param(D.Gamma, stats.gamma, (2.5, 200, 210), marks=long),
        pytest.param(D.Gamma, stats.gamma, (100.0, 5, 10), marks=long),
        pytest.param(D.Gamma, stats.gamma, (0.5, -1, 2), marks=long),
        pytest.param(lambda p: D.Beta(2.0, p), lambda p: stats.beta(2, p), (200.0, 0.6, 0.7), marks=long),
        pytest.param(D.StudentT, stats.t, (3.0, -1, 100), marks=long),
        pytest.param(D.LogNormal, lambda p: stats.lognorm(1, scale=np.exp(p)), (-20.0, 1, 2), marks=long),
        pytest.param(D.Weibull, stats.weibull_min, (2.0, 12, INF), marks=long),
        pytest.param(D.Pareto, stats.pareto, (2.0, 0, 9), marks=long),
        pytest.param(D.Gumbel, stats.gumbel_r, (1.0, -INF, -4), marks=long),
        pytest.param(
            lambda p: D.Triangular(0, p, 4), lambda p: stats.triang(p / 4, 0, 4), (1.0, 0.5, 5), marks=long
        ),
        pytest.param(lambda p: numpyro.Laplace(p, 1.0), stats.laplace, (1.0, 0, 4), marks=long),
    ],
)
def test_a_continuous_law_and_its_derivatives_agree_with_scipy(ours, theirs, point):
    point = np.array(point, float)
    exact, law = exact_quantiles(theirs(point[0]), *point[1:]), theirs(point[0])
    spread = exact[3] - exact[1]

    @jax.jit
    def evaluate(point):
        def cut(point):
            return D.Truncated(ours(point[0]), point[1], point[2])

        valid = jnp.stack(list(cut(point).traced_requirements().values())).all()
        slopes, values = jax.jacrev(lambda point: (cut(point).quantile(U),) * 2, has_aux=True)(point)
        return valid, values, slopes, cut(point).cdf(exact), cut(point).log_prob(exact)

    valid, values, slopes, cdf, log_prob = evaluate(point)
    assert valid
    np.testing.assert_allclose(values, exact, rtol=0, atol=2e-3 * spread)
    np.testing.assert_allclose(cdf, U, atol=1e-3)
    log_mass = np.log(integrate.quad(law.pdf, exact[1], exact[3], epsabs=0)[0] / (U[3] - U[1]))
    np.testing.assert_allclose(log_prob, law.logpdf(exact) - log_mass, atol=2e-3)
    moved = [
        [exact_quantiles(theirs(p[0]), *p[1:]) for p in (point + h, point - h)] for h in 1e-6 * np.eye(3)
    ]
    differences = np.transpose([(up - down) / 2e-6 for up, down in moved])
    np.testing.assert_allclose(slopes, differences, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize(
    ("ours", "theirs", "low", "high"),
    [
        pytest.param(D.Poisson(0.3), stats.poisson(0.3), 1, INF, marks=long),
        pytest.param(D.Poisson(2.0), stats.poisson(2), 24.5, 40, marks=long),
        (stats.zipf(2.5), stats.zipf(2.5), 3, 20),
        pytest.param(
            D.Empirical([0.5, 1.5, 2.5, 4], [1, 2, 3, 4]),
            stats.rv_discrete(values=([0.5, 1.5, 2.5, 4], [0.1, 0.2, 0.3, 0.4])),
            1.5,
            3,
            marks=long,
        ),
        pytest.param(D.Binomial(100, 0.5), stats.binom(100, 0.5), 0, 10, marks=long),
        pytest.param(stats.poisson(4, loc=-3), stats.poisson(4, loc=-3), 0, 5, marks=long),
        pytest.param(D.Geometric(0.2), stats.geom(0.2), 3, 3, marks=long),
    ],
)
def test_a_discrete_law_keeps_both_bounds(ours, theirs, low, high):
    atoms = getattr(theirs, "xk", np.arange(200))
    atoms = atoms[(atoms >= low) & (atoms <= high)]
    chances = theirs.pmf(atoms) / theirs.pmf(atoms).sum()

    @jax.jit
    def evaluate(low):
        law = D.Truncated(ours, low, high)
        assert law.discrete
        return (
            law.quantile(np.append(U, 1e-10)),
            law.log_prob(atoms[:4]),
            law.cdf(atoms[:4]),
            law.log_prob(atoms[0] - 1),
        )

    values, log_prob, cdf, outside = evaluate(low)
    np.testing.assert_array_equal(values, atoms[np.searchsorted(chances.cumsum(), np.append(U, 1e-10))])
    np.testing.assert_allclose([np.exp(log_prob), cdf], [chances[:4], chances.cumsum()[:4]], rtol=1e-3)
    assert outside == -INF


@long
def test_the_score_includes_the_mass_that_is_kept():
    count = sj.model(lambda rate, rng: rng.draw(D.Truncated(D.Poisson(rate), low=1)))
    kept = -np.expm1(-1.0)
    assert_within(sj.gradient(count, 1.0, KEY, n=20_000, estimator=sj.Score()), (kept - np.exp(-1)) / kept**2)


@long
def test_a_bound_on_the_end_of_the_support_has_a_slope():
    """It is a kink, with a slope of 0 on the left and 1 on the right."""
    assert (
        0.2 < jax.jit(jax.grad(lambda low: D.Truncated(D.Exponential(mean=2.0), low).quantile(0.3)))(0.0) <= 1
    )


@pytest.mark.parametrize(
    ("law", "estimator", "message"),
    [
        (lambda x: D.Truncated(D.Normal(), low=x), sj.Score(), "Truncated's `low`"),
        (lambda x: D.Truncated(D.Uniform(0, x), 0.5, 2), sj.Score(), "Uniform's `high`"),
        (lambda x: D.Truncated(D.Empirical([0.0, 2.0, 3.0]), low=x), sj.IPA(), "jump"),
        (lambda x: D.Truncated(D.Normal(), 2, 1), sj.IPA(), "low <= high"),
        (lambda x: D.Truncated(D.Dirichlet([1, 1]), 0, x), sj.IPA(), "draws vectors"),
    ],
)
def test_what_cannot_be_right_is_refused(law, estimator, message):
    with pytest.raises(ValueError, match=message):
        sj.gradient(sj.model(lambda x, rng: rng.draw(law(x))), 1.0, KEY, n=10, estimator=estimator)


@pytest.mark.parametrize("bounds", [(-2.0, -1.0), (1.0, 1.000001)], ids=["empty", "thin"])
def test_an_interval_without_enough_probability_is_refused(bounds):
    with pytest.raises(ValueError, match="some probability .* float64"):
        D.Truncated(D.Exponential(mean=1.0), *bounds)


def test_a_numpyro_draw_outside_its_support_is_an_error():
    model = sj.model(lambda loc, rng: rng.draw(numpyro.TruncatedNormal(loc, 0.005, low=-1.0, high=1.0)))
    assert_within(sj.estimate(model, 1.0, KEY, n=100_000), 1 - 0.005 * (2 / np.pi) ** 0.5)
    with pytest.raises(sj.SimulationError, match="outside its own support"):
        sj.estimate(model, 1.1, KEY, n=100_000)


def test_dirichlet_agrees_with_scipy():
    shapes = np.array([0.4, 2.0, 30.0])

    @jax.jit
    def evaluate(shapes):
        def draws(shapes):
            return open_stream(jax.random.key_data(KEY)).draw(D.Dirichlet(shapes), 20_000)[0]

        values, slopes = jax.jvp(draws, (shapes,), (jnp.array([0.0, 1.0, 0.0]),))
        return values, slopes[:, 1], D.Dirichlet(shapes).log_prob(values[:5])

    values, slopes, log_prob = (np.asarray(each, float) for each in evaluate(shapes))
    for shape, column in zip(shapes, values.T, strict=True):
        assert stats.kstest(column, "beta", (shape, shapes.sum() - shape)).pvalue > 1e-4
    assert abs(slopes.mean() - 30.4 / 32.4**2) < 4 * stats.sem(slopes)
    exact = (
        special.xlogy(shapes - 1, values[:5]).sum(1) + special.gammaln(32.4) - special.gammaln(shapes).sum()
    )
    np.testing.assert_allclose(log_prob, exact, atol=1e-4)
