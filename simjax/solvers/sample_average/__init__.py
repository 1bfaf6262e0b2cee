"""Sample average approximation: one sample, minimised as a function."""
