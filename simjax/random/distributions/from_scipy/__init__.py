"""SciPy's frozen laws as plain JAX: a twin from `sj.dist` where there is one, and otherwise a table."""
