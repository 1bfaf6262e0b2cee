"""Discrete distributions. Counts and choices are integers, and x reaches them through the score function."""

from simjax.random.distributions.discrete.choices import Bernoulli, Categorical, Empirical
from simjax.random.distributions.discrete.counts import Binomial, Geometric, NegativeBinomial, Poisson
from simjax.random.distributions.discrete.multinomial import Multinomial

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Empirical",
    "Geometric",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
]
