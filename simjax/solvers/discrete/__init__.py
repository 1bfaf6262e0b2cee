"""Solvers for `Choices` and `Lattice`. All of them compare decisions on common random numbers."""
