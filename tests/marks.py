import pytest


def quick_and_long(cases, *quick):
    """Parameters of which only the `quick` ones run in `make test`."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.long) for case in cases]
