import matplotlib.pyplot as plt
import numpy as np
import pytest

import simjax as sj
from tests.models import KEY, STOCK, bowl, keys, late


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_convergence_draws_the_median_of_runs_under_a_label_that_stays_text(ax):
    runs = [sj.solve(STOCK, key, sj.SA()) for key in keys(3)]
    assert sj.plot.convergence({r"_$\bad$": runs}, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median([run.history.x for run in runs], axis=0))
    ax.figure.canvas.draw()  # would fail if the label were typeset
    assert len(ax.get_legend().texts) == 1
    assert sj.plot.convergence(runs, coordinate="x", ax=ax).get_ylabel() == "x"
    with pytest.raises(ValueError, match="no coordinate 'y'; it has x"):
        sj.plot.convergence(runs, coordinate="y", ax=ax)


def test_a_contour_is_level_where_the_cost_is(ax):
    problem = sj.Problem(bowl, [0.0, 0.0], args=(np.array([1.0, -1.0]),))
    sj.plot.contour(problem, KEY, (-1, 3), (-4, 2), points=15, n=20_000, ax=ax)
    (lines,) = ax.collections
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(((path.vertices - [1, -1]) ** 2).sum(1) + 2, level, atol=0.25)
    with pytest.raises(ValueError, match="two variables"):
        sj.plot.contour(STOCK, KEY, (0, 1), (0, 1))


def test_a_response_is_sorted_and_marks_collapsed_points(ax):
    with pytest.warns(sj.SimulationWarning):
        curve = sj.response_curve(late, [1.0, 0.001, 0.8], KEY, reference=1.0, n=1000)
    line, crosses = sj.plot.response(curve, ax=ax).lines
    np.testing.assert_allclose(line.get_xdata(), [0.001, 0.8, 1.0])
    np.testing.assert_allclose(crosses.get_xdata(), [0.001])
