"""The problem, its feasible sets, and the solution."""
