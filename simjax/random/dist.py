"""The distributions that `rng.draw` takes. Parameters broadcast, and may depend on x and on the state."""

from simjax.random.distributions.continuous import (
    Beta,
    Deterministic,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    Pareto,
    StudentT,
    Triangular,
    Uniform,
    Weibull,
)
from simjax.random.distributions.discrete import (
    Bernoulli,
    Binomial,
    Categorical,
    Empirical,
    Geometric,
    Multinomial,
    NegativeBinomial,
    Poisson,
)
from simjax.random.distributions.distribution import Distribution
from simjax.random.distributions.multivariate import Dirichlet, GaussianCopula, MultivariateNormal
from simjax.random.distributions.truncated import Truncated

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Deterministic",
    "Dirichlet",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Gumbel",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
]
