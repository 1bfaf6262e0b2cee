"""What simjax raises and warns with, beyond Python's own errors."""


class SimulationError(RuntimeError):
    """A simulation or a solve failed; the message names the cause and the remedy.

    Raised only by eager calls. Under `jit` or `vmap` the same failure is a status on the result.

    >>> try:
    ...     sj.estimate(lambda x, key: jnp.log(-x), 1.0, jax.random.key(0), n=10)
    ... except sj.SimulationError as error:
    ...     print(str(error)[:40])
    10 of 10 replications were NaN or infini
    """


class BudgetTooSmall(ValueError):
    """A solver cannot begin within its budget, which a solver that calls others can work around."""


class SimulationWarning(UserWarning):
    """A result was returned but may mislead; the message says why.

    >>> import warnings
    >>> warnings.simplefilter("error", sj.SimulationWarning)  # treat every doubt as a failure
    """
