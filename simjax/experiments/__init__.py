"""Many solves at once: sweeps over a grid, and comparisons of solvers."""
