"""Solving a stochastic program a stage at a time."""
