"""Stochastic approximation: a new batch for every step."""
