"""The closed-loop assembly line of Example 5.1 in Glynn and Sanders's "Monte Carlo Optimization of Stochastic
Systems".

There is no event list. Round k finds the time of every station's k-th departure. If station i and its buffer start
with m pallets and h free places, its k-th pallet is the (k - m)-th to leave station i - 1, and station i - 1 can make
its k-th departure once station i has made its (k - h)-th. A design only sets those lags, so it can be traced.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

_GOLDEN = (5**0.5 - 1) / 2


class Plant(NamedTuple):
    """The line's `args`. The first four hold a number for each station."""

    jam_rate: Any
    clear_time: Any
    cycle_time: Any
    transport_time: Any
    buffer_price: Any
    pallet_price: Any
    clearing: Any


class _Line(NamedTuple):
    departures: Any  # a ring of the latest rounds, in units of the longest cycle time
    latest: Any  # the last of them
    round: Any
    loaded: Any  # pallets that start at each station or in its buffer
    free: Any  # places that start empty at the next station
    starved: Any  # how many stations back each one waits on within a round, where `loaded` is zero
    blocked: Any  # and how many ahead, where `free` is zero
    price: Any


def _start(max_buffer: int, x: Any, rng: sj.Stream, plant: Plant) -> tuple[_Line, sj.Stream]:
    buffers, pallets = jnp.asarray(x["buffers"]).astype(np.int32), jnp.asarray(x["pallets"]).astype(np.int32)
    stations = len(plant.jam_rate)
    if buffers.shape != (stations,):
        raise ValueError(f"buffers must hold one number for each of {stations} stations, got {buffers.shape}")
    # Stations fill first, then the buffers' first places, and so on. Neighbouring designs then start alike, which
    # keeps their common random numbers in step.
    order = np.argsort(np.arange(stations) * _GOLDEN % 1)  # spreads a partial layer evenly round the loop
    places = np.arange(max_buffer + 1)[:, None] <= buffers[order]
    filled = places & (jnp.cumsum(places).reshape(places.shape) <= pallets)
    loaded = filled.sum(0, dtype=np.int32)[np.argsort(order)]
    free = jnp.roll(buffers + 1 - loaded, -1)
    valid = (buffers >= 0).all() & (buffers <= max_buffer).all() & (pallets >= 1) & (loaded.sum() == pallets)
    price = jnp.where(valid, plant.buffer_price * buffers.sum() + plant.pallet_price * pallets, jnp.nan)
    ring, waits = (
        jnp.zeros((max_buffer + 1, stations)),
        (_zeros_ahead(loaded[::-1])[::-1], _zeros_ahead(free)),
    )
    return _Line(ring, ring[0], np.int32(0), loaded, free, *waits, price), rng


def _zeros_ahead(lags: Any) -> Any:
    """The length of the run of zeros that starts at each station, round the loop."""
    twice = np.arange(2 * len(lags), dtype=np.int32)
    ends = jax.lax.cummin(jnp.where(jnp.tile(lags, 2) == 0, len(twice), twice), reverse=True)
    return jnp.minimum(ends - twice, len(lags) - 1)[: len(lags)]


def _delays(rng: sj.Stream, plant: Plant) -> tuple[Any, sj.Stream]:
    """The time that each station loses to a jam in one operation."""
    excess, rng = rng.draw(sj.dist.Exponential(mean=1.0), jnp.shape(plant.jam_rate))
    excess += jnp.log(plant.jam_rate)  # positive with probability jam_rate, and then exponential again
    if plant.clearing is None:
        return plant.clear_time * jnp.maximum(excess, 0), rng
    clearing, rng = rng.draw(plant.clearing, excess.shape)
    return jnp.where(excess > 0, plant.clear_time * clearing, 0), rng


def _read(times: Any, index: Any) -> Any:
    return times.reshape(-1).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _latest_within(times: Any, reach: Any, direction: int) -> Any:
    """The latest time of each station and the `reach` next to it, by doubling."""
    count, longest = len(times), reach.max()

    def widen(state: tuple) -> tuple:
        span, times = state
        other = np.arange(count, dtype=np.int32) + direction * jnp.where(span <= reach, span, 0)
        return 2 * span, jnp.maximum(times, _read(times, jnp.where(other < count, other, other - count)))

    return jax.lax.while_loop(lambda state: state[0] <= longest, widen, (np.int32(1), times))[1]


def _round(x: Any, line: _Line, rng: sj.Stream, plant: Plant) -> tuple:
    depth, stations = line.departures.shape
    unit, station = jnp.max(plant.cycle_time), np.arange(stations, dtype=np.int32)
    delays, rng = _delays(rng, plant)
    work, travel = (plant.cycle_time + delays) / unit, plant.transport_time / unit

    def departure(of: Any, rounds_ago: Any) -> Any:
        row = line.round - rounds_ago
        return _read(line.departures, jnp.where(row < 0, row + depth, row) * stations + of % stations)

    # A lag of zero reads the oldest round, which binds nothing; the true waits, within this round, come next.
    started = jnp.maximum(departure(station - 1, line.loaded) + travel, line.latest)
    times = jnp.maximum(started + work, departure(station + 1, line.free))
    passage = jnp.cumsum(travel + work)  # the first station always has a pallet, so no such wait passes it
    times = jnp.where(line.starved > 0, _latest_within(times - passage, line.starved, -1) + passage, times)
    times = _latest_within(times, line.blocked, 1)

    duration = times[-1] - line.latest[-1]
    ring = jax.lax.dynamic_update_index_in_dim(line.departures, times, line.round, 0)
    line = line._replace(departures=ring, latest=times, round=(line.round + 1) % depth)
    return line, 1 / unit - line.price * duration, duration, rng


@functools.cache
def _model(max_buffer: int, parts: int, warmup: int) -> sj.Model:
    return sj.Chain(functools.partial(_start, max_buffer), _round, timed=True).long_run(parts, warmup=warmup)


def _best_without_jams(plant: Plant, max_buffer: int, buffer_budget: float, pallet_budget: float) -> dict:
    """For each period that the line could run at, the fewest places and pallets; then the best of those."""
    stay = plant.cycle_time + plant.transport_time
    places = np.arange(1, max_buffer + 2)
    periods = np.append(stay[:, None] / places, stay.sum() / np.arange(1, len(stay) * places[-1] + 1))
    periods = np.unique(np.maximum(periods, plant.cycle_time.max()))
    buffers = np.ceil(stay / periods[:, None] - 1e-9).astype(int) - 1
    pallets = np.ceil(stay.sum() / periods - 1e-9).astype(int)
    allowed = (buffers.max(1) <= max_buffer) & (buffers.sum(1) <= buffer_budget) & (pallets <= pallet_budget)
    profit = 1 / periods - plant.buffer_price * buffers.sum(1) - plant.pallet_price * pallets
    best = np.argmax(np.where(allowed, profit, -np.inf))
    return {"buffers": buffers[best], "pallets": pallets[best]}


def _whole(name: str, value: Any, least: int) -> int:
    if not (np.ndim(value) == 0 and value >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}")
    return int(value)


def _amount(name: str, value: Any, shape: tuple = ()) -> Any:
    numbers = np.asarray(value, float)
    if numbers.shape not in ((), shape):
        each = f", or one for each of {shape[0]} stations" if shape else ""
        raise ValueError(f"{name} must be one number{each}, got shape {numbers.shape}")
    if not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise ValueError(f"{name} must be finite and not negative, got {value!r}")
    return np.broadcast_to(numbers, shape).copy()


def assembly_line(
    stations: int = 10,
    jam_rate: float = 0.02,
    *,
    jam_spread: float = 1.0,
    clear_time: float = 4.0,
    cycle_time: float = 1.0,
    transport_time: float = 0.0,
    buffer_budget: int | None = None,
    pallet_budget: int | None = None,
    buffer_price: float = 0.0,
    pallet_price: float = 0.0,
    max_buffer: int = 10,
    clearing: Any = None,
    parts: int | None = None,
    warmup: int | None = None,
) -> sj.Problem:
    """Choose the `buffers` in front of the stations of a loop and its `pallets`, for the most parts in a unit of time.

    Blocking is after service: a finished pallet holds its station until the next station or its buffer has a place,
    and keeps that place while it travels. A place can be taken at the instant it is given up, so a full loop moves
    together once every station has finished. `x0` is the best design when nothing jams. Rates and times are one
    number, or one for each station.

    Args:
        jam_rate: the probability that an operation jams.
        jam_spread: above 1, makes the rates unequal: they are shuffled along the line with the same mean, in
            geometric steps from the best to the worst, which is this many times the best.
        clear_time: the mean of the exponential time that a jam adds to the operation.
        cycle_time: the time of an operation that does not jam.
        transport_time: the time to reach a station from the one before.
        buffer_budget: the most buffer places in all.
        pallet_budget: the most pallets.
        buffer_price: taken off the throughput for each buffer place.
        pallet_price: taken off the throughput for each pallet.
        max_buffer: the most places in one buffer.
        clearing: a distribution for clearing times in place of the exponential, multiplied by `clear_time`.
        parts: parts counted in a replication; by default 400, or 5 for each station if that is more.
        warmup: parts made before counting starts; by default 100, or 3 for each station if that is more.

    >>> line = sj.problems.assembly_line(4, jam_rate=0.0, cycle_time=0.25)
    >>> line.x0["buffers"].tolist(), int(line.x0["pallets"])
    ([0, 0, 0, 0], 4)
    >>> float(line.model(line.x0, jax.random.key(0), *line.args))
    4.0
    """
    stations, max_buffer = _whole("stations", stations, 1), _whole("max_buffer", max_buffer, 0)
    if not 1 <= jam_spread < np.inf:
        raise ValueError(f"jam_spread is the worst jam rate over the best, so at least 1, got {jam_spread}")
    ranks = np.argsort(np.argsort(np.arange(stations) ** 2 * _GOLDEN % 1))  # a fixed shuffle
    weights = jam_spread ** (ranks / max(stations - 1, 1))
    plant = Plant(
        _amount("jam_rate", jam_rate, (stations,)) * weights / weights.mean(),
        _amount("clear_time", clear_time, (stations,)),
        _amount("cycle_time", cycle_time, (stations,)),
        _amount("transport_time", transport_time, (stations,)),
        _amount("buffer_price", buffer_price),
        _amount("pallet_price", pallet_price),
        clearing,
    )
    if plant.jam_rate.max() > 1:
        raise ValueError(f"jam_rate is a probability, but the worst station's is {plant.jam_rate.max():g}")
    if plant.cycle_time.min() == 0:
        raise ValueError(f"cycle_time must be positive, got {cycle_time!r}")

    most_buffers = stations * max_buffer
    if buffer_budget is not None:
        most_buffers = min(most_buffers, _whole("buffer_budget", buffer_budget, 0))
    most_pallets = stations + most_buffers
    if pallet_budget is not None:
        most_pallets = min(most_pallets, _whole("pallet_budget", pallet_budget, 1))
    max_buffer = min(max_buffer, most_buffers)
    designs = sj.Lattice(
        {"buffers": 0, "pallets": 1},
        {"buffers": max_buffer, "pallets": most_pallets},
        A_ub=[[1] * stations + [0], [-1] * stations + [1]],  # the budget; a place for every pallet
        b_ub=[most_buffers, stations],
    )
    model = _model(
        max_buffer,
        max(400, 5 * stations) if parts is None else _whole("parts", parts, 1),
        max(100, 3 * stations) if warmup is None else _whole("warmup", warmup, 0),
    )
    start = _best_without_jams(plant, max_buffer, most_buffers, most_pallets)
    return sj.Problem(model, start, feasible=designs, maximize=True, args=(plant,))
