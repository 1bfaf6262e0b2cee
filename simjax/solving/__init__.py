"""The entry point `solve`, the default solver, and the derivatives of a solve."""
