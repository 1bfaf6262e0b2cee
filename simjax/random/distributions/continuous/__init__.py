"""Continuous distributions. For a fixed uniform, each draw is smooth in every parameter."""

from simjax.random.distributions.continuous.edges import is_finite
from simjax.random.distributions.continuous.location_scale import (
    Deterministic,
    Gumbel,
    Normal,
    Triangular,
    Uniform,
)
from simjax.random.distributions.continuous.positive import Exponential, LogNormal, Pareto, Weibull
from simjax.random.distributions.continuous.special import Beta, Gamma, StudentT

__all__ = [
    "Beta",
    "Deterministic",
    "Exponential",
    "Gamma",
    "Gumbel",
    "LogNormal",
    "Normal",
    "Pareto",
    "StudentT",
    "Triangular",
    "Uniform",
    "Weibull",
    "is_finite",
]
