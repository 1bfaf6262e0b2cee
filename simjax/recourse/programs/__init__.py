"""The data of a stochastic program."""
