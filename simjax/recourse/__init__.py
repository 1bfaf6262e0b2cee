"""Linear programs inside a simulation, and two-stage programs with their solvers and file format."""
