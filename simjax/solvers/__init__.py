"""Solvers, one method to a file."""
