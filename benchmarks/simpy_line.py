"""The assembly line in SimPy, with a process for each station. The tests use it as an independent reference."""

import random

import simpy


def simpy_throughput(design, plant, parts, warmup, seed):
    """Parts in a unit of time, over the `parts` that leave the last station after `warmup` others."""
    buffers, pallets = [int(size) for size in design["buffers"]], int(design["pallets"])
    stations, env, rng = len(buffers), simpy.Environment(), random.Random(seed)
    loaded = [0] * stations
    while sum(loaded) < pallets:
        for i in range(stations):
            loaded[i] += loaded[i] <= buffers[i] and sum(loaded) < pallets
    arrivals = [simpy.Store(env) for _ in buffers]  # when each pallet on its way will have arrived
    places = [simpy.Container(env, size + 1, size + 1 - n) for size, n in zip(buffers, loaded, strict=True)]
    for store, n in zip(arrivals, loaded, strict=True):
        store.items.extend([0.0] * n)
    is_full, waiting, departures, done = pallets == stations + sum(buffers), [], [0.0], env.event()

    def all_finished():
        waiting.append(own := env.event())
        while len(waiting) == stations:
            for event in waiting:
                event.succeed()
            waiting.clear()
        return own

    def station(i):
        following = (i + 1) % stations
        jam_rate, clear_time, cycle_time = (float(part[i]) for part in plant[:3])
        transport_time = float(plant.transport_time[following])
        while True:
            arrival = yield arrivals[i].get()
            jam = rng.expovariate(1 / clear_time) if rng.random() < jam_rate else 0.0
            yield env.timeout(max(arrival - env.now, 0.0) + cycle_time + jam)
            if is_full:
                yield all_finished()
            else:
                yield places[following].get(1)
                places[i].put(1)
            arrivals[following].put(env.now + transport_time)
            if following == 0:
                departures.append(env.now)
                if len(departures) == warmup + parts + 1:
                    done.succeed()

    for i in range(stations):
        env.process(station(i))
    env.run(done)
    return parts / (departures[warmup + parts] - departures[warmup])
