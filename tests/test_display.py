import jax
import numpy as np

import simjax as sj
from simjax.display import coordinate_names, with_error
from tests.models import KEY, keys, stock_cost


def test_users_names_stay_text():
    name = "<b>x</b>\x1b[31m\n"
    result = sj.gradient(lambda x, key: x[name] * jax.random.normal(key), {name: 1.0}, KEY, n=10)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert "\x1b" not in str(result) and len(str(result).splitlines()) == 4


def test_numbers_are_shown_to_their_error():
    assert with_error(21.51634, 0.00234) == "21.5163 ± 0.0023"
    assert with_error(15498739.4, 191.1) == "15498739 ± 191"
    assert coordinate_names({"a": np.zeros(2), "b": (1.0, {"c": 2.0})}) == ["a[0]", "a[1]", "b[0]", "b[1].c"]


def test_a_batched_result_still_prints():
    assert "batched" in str(jax.vmap(lambda key: sj.estimate(stock_cost, 1.0, key, n=10))(keys(2)))
