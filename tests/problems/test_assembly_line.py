import itertools

import jax
import numpy as np
import pytest

import simjax as sj
from benchmarks.simpy_line import simpy_throughput
from simjax.problems import assembly_line

KEY = jax.random.key(0)


def design(buffers, pallets):
    return {"buffers": np.array(buffers), "pallets": np.array(pallets)}


def throughput(line, x, n):
    return sj.estimate(line.model, x, KEY, n=n, args=line.args)


def values_at(line, designs):
    return np.asarray(jax.jit(jax.vmap(lambda x: line.model(x, KEY, *line.args)))(designs))


@pytest.mark.parametrize("cycle_time", [1.0, 0.7, 3.0])
def test_a_full_loop_without_jams_makes_a_part_each_cycle(cycle_time):
    line = assembly_line(10, jam_rate=0.0, cycle_time=cycle_time)
    assert line.x0["buffers"].tolist() == [0] * 10 and line.x0["pallets"] == 10
    value = throughput(line, line.x0, 128)
    assert value.mean == np.float32(1) / np.float32(cycle_time)
    assert value.stderr == 0


def exact_throughput(buffers, pallets, jam_rates, clears):
    """The chain of whole cycles. A station is fresh, jammed or finished; a jam clears with chance `clears`."""
    count, sizes = len(buffers), np.array(buffers) + 1
    following = np.roll(np.arange(count), -1)

    def outcomes(held, phases):
        def ends(i):
            if not held[i] or phases[i] == "finished":
                return [(phases[i], 1.0)]
            chance = clears if phases[i] == "jammed" else 1 - jam_rates[i]
            return [("finished", chance), ("jammed", 1 - chance)]

        for case in itertools.product(*map(ends, range(count))):
            reached, chances = zip(*case, strict=True)
            moves = np.array(reached) == "finished"
            for _ in range(count):  # strike out whoever is blocked by a full station that stays
                moves &= (np.array(held) < sizes)[following] | moves[following]
            after = tuple(held + np.roll(moves, 1) - moves), tuple(np.where(moves, "fresh", reached))
            yield after, np.prod(chances), moves[-1]

    start = next(h for h in itertools.product(*(range(size + 1) for size in sizes)) if sum(h) == pallets)
    states, steps = [(start, ("fresh",) * count)], []
    for origin, state in enumerate(states):
        for after, chance, departs in outcomes(*state):
            if after not in states:
                states.append(after)
            steps.append((origin, states.index(after), chance, departs))
    matrix, reward = np.zeros((len(states),) * 2), np.zeros(len(states))
    for origin, target, chance, departs in steps:
        matrix[origin, target] += chance
        reward[origin] += chance * departs
    return (np.linalg.matrix_power((matrix + np.eye(len(states))) / 2, 2**16) @ reward)[0]


@pytest.mark.parametrize(
    ("buffers", "pallets"),
    [
        ((0, 0, 0), 1),
        ((0, 0, 0), 2),
        ((0, 0, 0), 3),
        ((1, 0, 2), 2),
        ((1, 0, 2), 4),
        ((0, 2, 0), 4),
        ((2, 1, 2), 8),
    ],
)
def test_agrees_with_an_exact_markov_chain(buffers, pallets):
    rates = [0.05, 0.3, 0.15]
    line = assembly_line(3, rates, clear_time=1.0, clearing=sj.dist.Geometric(0.4), max_buffer=2)
    value = throughput(line, design(buffers, pallets), 256)
    assert abs(value.mean - exact_throughput(buffers, pallets, rates, 0.4)) < 4 * value.stderr < 0.01


@pytest.mark.parametrize("pallets", [6, 15, 21])  # starved, balanced and completely full
def test_agrees_with_simpy_on_ten_stations(pallets):
    cycle_times = np.linspace(0.6, 1.3, 10)[[3, 9, 0, 5, 7, 1, 8, 2, 6, 4]]
    line = assembly_line(
        10, 0.04, jam_spread=5, cycle_time=cycle_times, transport_time=np.linspace(0, 0.5, 10)
    )
    x = design([0, 2, 1, 0, 0, 3, 1, 0, 2, 2], pallets)
    ours = throughput(line, x, 128)
    periods = np.array([1 / simpy_throughput(x, *line.args, 300, 50, seed) for seed in range(20)])
    stderr = np.hypot(periods.std(ddof=1) / 20**0.5, ours.stderr / ours.mean**2)
    assert abs(periods.mean() - 1 / ours.mean) < 4 * stderr < 0.08 * periods.mean()


@pytest.mark.parametrize("costs", [{}, {"buffer_budget": 2}, {"buffer_price": 0.05, "pallet_price": 0.03}])
def test_x0_is_the_best_design_without_jams(costs):
    cycle, transport = np.array([1.0, 0.5, 0.8]), np.array([0.2, 1.9, 0.1])
    line = assembly_line(3, 0.0, cycle_time=cycle, transport_time=transport, max_buffer=2, **costs)
    designs = line.feasible.points(line.layout, 1000)
    places, pallets, stay = designs["buffers"] + 1, designs["pallets"], cycle + transport
    period = np.maximum(np.maximum((stay / places).max(1), stay.sum() / pallets), 1.0)
    exact = (
        1 / period
        - costs.get("buffer_price", 0) * (places - 1).sum(1)
        - costs.get("pallet_price", 0) * pallets
    )
    np.testing.assert_allclose(values_at(line, designs), exact, atol=0.005)
    is_start = (designs["buffers"] == line.x0["buffers"]).all(1) & (pallets == line.x0["pallets"])
    assert exact[is_start] == pytest.approx(exact.max())


def test_impossible_designs_are_not_given_a_value():
    designs = design([[0, 0, 0], [0, 0, 0], [3, 0, 0], [-1, 1, 0], [2, 0, 0]], [4, 0, 3, 2, 5])
    assert np.isnan(values_at(assembly_line(3, max_buffer=2), designs)).tolist() == [True] * 4 + [False]


def test_unequal_jam_rates_keep_their_mean():
    rates = assembly_line(100, 0.03, jam_spread=8).args[0].jam_rate
    assert (rates.mean(), rates.max() / rates.min()) == pytest.approx((0.03, 8))
    assert assembly_line().args[0].jam_rate.min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stations": 0}, "stations must be a whole number"),
        ({"jam_rate": 0.6, "jam_spread": 20}, "probability"),
        ({"jam_rate": [0.1, 0.2]}, "one for each of 10 stations"),
        ({"jam_spread": 0.5}, "at least 1"),
        ({"cycle_time": 0}, "must be positive"),
        ({"clear_time": -1}, "not negative"),
        ({"buffer_budget": 2.5}, "buffer_budget"),
        ({"pallet_budget": 0}, "pallet_budget"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        assembly_line(**options)
