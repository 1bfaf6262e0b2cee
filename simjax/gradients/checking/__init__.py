"""Whether an estimator is valid for a model."""
