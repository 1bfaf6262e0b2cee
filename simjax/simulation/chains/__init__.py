"""Markov chains as models."""
