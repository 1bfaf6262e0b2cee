"""The distributions that `rng.draw` takes. Parameters broadcast, and may depend on x and on the state."""

from simjax.random.distributions.continuous import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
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
from simjax.random.distributions.multivariate import GaussianCopula, MultivariateNormal

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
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
    "Poisson",
    "Triangular",
    "Uniform",
    "Weibull",
]
