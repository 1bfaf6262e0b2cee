"""Gradient estimators, one to a file, and the check of a gradient."""
