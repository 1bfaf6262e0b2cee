"""Two-stage programs, with their solvers and file format."""
