"""Following the optimum from an easy problem to the real one."""
