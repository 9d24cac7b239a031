"""Seeded problems of everyday kinds. All the numbers are ours, but for the car's.

Each generator takes a seed and a horizon N. Profiles repeat by the day, with new noise.
"""

import itertools

import numpy as np

import hybridctl as hc

from .published import gears_by_speed, sampled


def _hours(N, dt=0.5):
    return np.arange(N) * dt % 24


def _bump(hour, centre, width):
    return np.exp(-(((hour - centre) / width) ** 2) / 2)


def _tariff(hour, rng, noise=0.012):
    """A price for each kWh, with two peaks and a dip at noon."""
    shape = 0.09 * _bump(hour, 8, 1.4) - 0.09 * _bump(hour, 13.5, 1.8) + 0.14 * _bump(hour, 19, 1.5)
    return 0.2 + shape + rng.normal(0, noise, len(hour))


def _outdoor(hour, mean=4):
    return mean - 4 * np.cos((hour - 4) * np.pi / 12)


def _comfort(N, night, day):
    hour = _hours(N + 1)
    return np.where((hour >= 6.5) & (hour < 22), day, night)


def _combinations(count):
    return np.array(list(itertools.product((0, 1), repeat=count)))


def chargers(seed, N=48):
    """Cars on one feeder, each present for a part of the day and with a target."""
    rng, count, kwh = np.random.default_rng([1, seed]), 3 + seed % 2, 0.115  # an ampere, a step
    cars = [hc.Device(f"car {j}", kwh * x, (0, 6, 10, 16)) for j, x in enumerate(np.eye(count))]
    hour = _hours(N)[:, None]
    present = (hour >= rng.uniform(0, 5, count)) & (hour < rng.uniform(17, 22, count))
    return hc.Problem(
        hc.SwitchedSystem(np.eye(count), devices=cars),
        N,
        level_price=np.outer(kwh * _tariff(_hours(N), rng), np.ones(count)),
        constraints=[
            hc.Constraint(levels=np.ones(count), max=8 * count),
            hc.Constraint(levels=np.eye(count), max=16 * present),
        ],
        terminal=[hc.Constraint(x=np.eye(count), min=rng.uniform(15, 25, count) * N / 48)],
    ), np.zeros(count)


def _units(sizes, least, others, start_costs, dwells, running):
    """Return the rows that tie the first inputs to on/off units, and the units' rules and costs."""
    count, outputs = len(sizes), np.eye(len(sizes), len(sizes) + others)
    rows = [
        hc.Constraint(u=outputs, levels=-np.diag(sizes), max=0),
        hc.Constraint(u=outputs, levels=-least * np.diag(sizes), min=0),
    ]
    rules = [hc.Switching(min_dwell=dwells[j], initial_mode=int(j < running)) for j in range(count)]
    costs = [[[0, cost], [0, 0]] for cost in start_costs]
    return rows, {"switching": hc.per_device(rules), "switch_cost": hc.per_device(costs)}


def gensets(seed, N=48):
    """Generators with a least load and a price on starting, and a battery, meet a demand."""
    rng, count = np.random.default_rng([2, seed]), (4, 2, 3)[seed % 3]
    sizes = rng.uniform(35, 90, count)
    share = 0.44 - 0.26 * np.cos((_hours(N) - 1.5) * np.pi / 12) + rng.normal(0, 0.03, N)
    demand, (rows, rules) = sizes.sum() * share, _units(sizes, 0.4, 1, 0.15 * sizes, [3] * count, 1)
    units = [hc.Device(f"unit {j}", [0]) for j in range(count)]
    return hc.Problem(
        hc.SwitchedSystem([[0.999]], [[0] * count + [0.5]], devices=units),
        N,
        u_price=[*rng.uniform(0.2, 0.3, count), 0],
        level_price=0.05 * sizes,
        bounds=hc.Bounds(x_min=10, x_max=100, u_min=[0] * count + [-30], u_max=[*sizes, 30]),
        constraints=[*rows, hc.Constraint(u=[1] * count + [-1], min=demand, max=demand)],
        terminal=[hc.Constraint(x=1, min=40)],
        **rules,
    ), [40]


def commitment(seed, N=24, units=8):
    """Power units with least loads, ramps, times up and down and a reserve.

    The state is their last output.
    """
    rng, eye, running = np.random.default_rng([3, seed]), np.eye(units), (units + 1) // 2
    sizes = np.sort(rng.uniform(50, 450, units))[::-1]
    share = 0.63 - 0.21 * np.cos((_hours(N, 1) - 1.2) * np.pi / 12) + rng.normal(0, 0.01, N)
    demand, dwells = sizes.sum() * share, np.round(sizes / 75).astype(int)
    rows, rules = _units(sizes, 0.3, 0, 6 * sizes, dwells, running)
    rows += [
        hc.Constraint(u=np.ones(units), min=demand, max=demand),
        hc.Constraint(levels=sizes, min=1.08 * demand),
        hc.Constraint(x=-eye, u=eye, min=-0.45 * sizes, max=0.45 * sizes),
    ]
    devices = [hc.Device(f"unit {j}", np.zeros(units)) for j in range(units)]
    return hc.Problem(
        hc.SwitchedSystem(0 * eye, eye, devices=devices),
        N,
        u_price=np.linspace(15.5, 27, units) + rng.normal(0, 0.6, units),
        level_price=sizes * rng.uniform(2, 4.5, units),
        bounds=hc.Bounds(u_min=0, u_max=sizes),
        constraints=rows,
        **rules,
    ), 0.6 * sizes * (np.arange(units) < running)


def _building(rng, rooms):
    """Return A and E, by the hour, of rooms in a row and then their walls, and x0."""
    eye, leaks = np.eye(2 * rooms), np.r_[rng.uniform(0.04, 0.085, rooms), np.zeros(rooms)]
    A = -np.diag(leaks)
    for j in range(rooms):
        A -= rng.uniform(0.3, 0.6) * np.outer(eye[j] - eye[rooms + j] / 5, eye[j] - eye[rooms + j])
        if j:
            A -= rng.uniform(0.03, 0.1) * np.outer(eye[j] - eye[j - 1], eye[j] - eye[j - 1])
    return A, leaks, np.r_[rng.uniform(19.8, 20.9, rooms), np.full(rooms, 20.3)]


def zones(seed, N=48):
    """A building of several zones, each with an on/off unit and a soft band, under one cap."""
    rng, count = np.random.default_rng([4, seed]), 3 + seed % 2
    (A, E, x0), free = _building(rng, count), np.full(count, np.inf)
    heat = E[:count] * rng.uniform(34, 40, count)
    units = [hc.Device(f"zone {j}", heat[j] * np.eye(2 * count)[j]) for j in range(count)]
    low = np.c_[np.tile(_comfort(N, 17.5, 19.5)[:, None], count), np.tile(-free, (N + 1, 1))]
    return hc.Problem(
        sampled(A, E=E, devices=units, dt=0.5),
        N,
        forecast=_outdoor(_hours(N)),
        level_price=np.outer(_tariff(_hours(N), rng), rng.uniform(0.6, 1, count)),
        bounds=hc.Bounds(x_min=low, x_max=[*[23.5] * count, *free], soft=2),
        constraints=[hc.Constraint(levels=np.ones(count), max=count - 1)],
    ), x0


def radiators(seed, N=24, rooms=3, devices=False):
    """Rooms whose on/off valves pass heat by the difference to a supply at 45 degrees.

    The last state meters the heat. With `devices`, the valves are named as such.
    """
    rng, n = np.random.default_rng([5, seed]), 2 * rooms + 1
    (flows, leaks, x0), gains = _building(rng, rooms), rng.uniform(0.085, 0.11, rooms)
    heated = np.eye(n, rooms)
    heated[-1] = 1
    opened = heated * (gains * _combinations(rooms))[:, None]
    A = np.pad(np.eye(n - 1) + flows, (0, 1)) - opened @ np.eye(rooms, n)
    valves = [hc.Device(f"valve {j}", 45 * gains[j] * heated[:, j]) for j in range(rooms)]
    supply = {"devices": valves} if devices else {"c": 45 * opened.sum(axis=2)}
    return hc.Problem(
        hc.SwitchedSystem(A, E=[*leaks, 0], **supply),
        N,
        forecast=_outdoor(_hours(N, 1)),
        x_price=np.outer(_tariff(_hours(N + 1, 1), rng), np.eye(n)[-1]),
        constraints=[hc.Constraint(x=np.eye(rooms, n), min=18, max=24)],
    ), [*x0, 0]


def four_rooms(seed, N=24):
    return radiators(seed, N, rooms=4, devices=True)


def home(seed, N=48):
    """A house with solar panels, a battery and an on/off heat pump. It buys dearer than it sells.

    The inputs are the kW that are charged, discharged, bought and sold.
    """
    rng, hour = np.random.default_rng([6, seed]), _hours(N)
    system = sampled(
        [[-0.45, 0.35, 0], [0.15, -0.15, 0], [0, 0, 0]],
        np.outer([0, 0, 1], [0.95, -1 / 0.95, 0, 0]),
        E=[0.1, 0, 0],
        devices=[hc.Device("pump", [0, 1.4, 0])],
        dt=0.5,
    )
    load = 0.5 + 0.6 * _bump(hour, 19, 1.4) - rng.uniform(2.5, 5) * _bump(hour, 12.5, 1.9)
    price, low = np.tile([0, 0, 0.05, -0.035], (N, 1)), np.tile([0, -np.inf, 1], (N + 1, 1))
    price[:, 2] += _tariff(hour, rng) / 2
    low[:, 0] = _comfort(N, 18, 20)
    return hc.Problem(
        system,
        N,
        forecast=_outdoor(hour, rng.uniform(2, 4)),
        u_price=price,
        switching=hc.per_device([hc.Switching(min_dwell=2, initial_mode=0)]),
        bounds=hc.Bounds(x_min=low, x_max=[23, None, 10], u_min=0, u_max=[3, 3, 11, 11]),
        constraints=[hc.Constraint(u=[-1, 1, 1, -1], levels=[-2], min=load, max=load)],
        terminal=[hc.Constraint(x=[0, 0, 1], min=4)],
    ), [20.3, 24, 4]


def small_pumps(seed, N=96, pumps=14):
    """The manual's house, whose heat pump is split into smaller ones of unlike size and quality."""
    rng, hour = np.random.default_rng([7, seed]), _hours(N + 1, 0.25)
    shares = rng.uniform(0.7, 1.3, pumps)
    shares /= shares.sum()
    devices = [hc.Device(f"pump {j}", [0, 1.3 * share]) for j, share in enumerate(shares)]
    tariff = np.where((hour >= 7) & (hour < 21), 0.34, 0.19)
    comfort = np.where((hour >= 6) & (hour < 22), 20.0, 17.0)
    return hc.Problem(
        sampled([[-0.45, 0.35], [0.15, -0.15]], E=[0.1, 0], devices=devices, dt=0.25),
        N,
        forecast=_outdoor(hour, 3),
        level_price=np.outer(tariff / 2, shares * rng.uniform(0.9, 1.1, pumps)),
        constraints=[hc.Constraint(x=[1, 0], min=comfort, max=23)],
    ), [20, 24.5]


def battery_wear(seed, N=48):
    """A store that buys or sells at a loss either way, and pays a small quadratic wear."""
    rng = np.random.default_rng([8, seed])
    return hc.Problem(
        hc.SwitchedSystem([[[1]], [[1]]], B=[[[0.95]], [[1 / 0.95]]]),
        N,
        R=10 ** rng.uniform(-4, -3),
        u_price=_tariff(_hours(N), rng),
        switch_cost=0.01,
        bounds=hc.Bounds(x_min=0, x_max=10, u_min=-2, u_max=2),
        guards={0: hc.Constraint(u=1, min=0), 1: hc.Constraint(u=1, max=0)},
        terminal=[hc.Constraint(x=1, min=5)],
    ), [5]


def gears_far(seed, N=15):
    """The car of `gears_by_speed`, far behind its leader."""
    rng = np.random.default_rng([9, seed])
    return gears_by_speed(N)[0], [3000 - rng.uniform(120, 200), rng.uniform(10, 30)]


def obstacles(seed, N=18):
    """A point mass passes over one wall and under another. The modes are boxes of free space."""
    rng, dt = np.random.default_rng([10, seed]), 0.7
    over, under = rng.uniform(5, 6.5), rng.uniform(3.5, 5)
    corners = [
        (0, 0, 2.5, 10),
        (0, over, 5.5, 10),
        (4, 0, 5.5, 10),
        (4, 0, 10, under),
        (7, 0, 10, 10),
    ]
    return hc.Problem(
        sampled([np.eye(4, k=2)] * 5, np.eye(4, 2, k=-2), dt=dt),
        N,
        [1, 1, 0.1, 0.1],
        1,
        Qf=20,
        x_ref=[9, rng.uniform(8.5, 9.5), 0, 0],
        bounds=hc.Bounds(x_min=[0, 0, -2, -2], x_max=[10, 10, 2, 2], u_min=-1, u_max=1),
        guards={
            i: hc.Constraint(x=np.eye(2, 4), min=x[:2], max=x[2:]) for i, x in enumerate(corners)
        },
    ), [*rng.uniform(0.5, 2, 2), 0, 0]


def thrusters(seed, N=12):
    """A rendezvous in orbit, by two pairs of thrusters that have a least impulse."""
    rng, w = np.random.default_rng([11, seed]), 0.07
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * w**2, 0, 0, 2 * w], [0, 0, -2 * w, 0]]
    ranges = np.array(list(itertools.product([(-1, -0.3), (0, 0), (0.3, 1)], repeat=2)))
    guards = {i: hc.Constraint(u=np.eye(2), min=x[:, 0], max=x[:, 1]) for i, x in enumerate(ranges)}
    system, bounds = sampled([A] * 9, np.eye(4, 2, k=-2), dt=1), hc.Bounds(u_min=-1, u_max=1)
    problem = hc.Problem(system, N, [0.1, 0.1, 0.01, 0.01], 1, Qf=50, bounds=bounds, guards=guards)
    return problem, rng.uniform(-1, 1, 4) * [7, 7, 0.5, 0.5]


def one_actuator(seed, N=16):
    """Three masses in a row, of which one at a time can be pushed, with a limited force."""
    rng, eye = np.random.default_rng([12, seed]), np.eye(3)
    springs = rng.uniform(0.7, 1.3) * (np.eye(3, k=1) + np.eye(3, k=-1) - 2 * eye)
    A = np.block([[0 * eye, eye], [springs, -0.02 * eye]])
    system, bounds = sampled(A, np.eye(6)[3:, :, None], dt=0.5), hc.Bounds(u_min=-0.5, u_max=0.5)
    return hc.Problem(system, N, 1, 0.1, bounds=bounds), [*rng.uniform(-2, 2, 3), 0, 0, 0]


def valves(seed, N=16):
    """Three tanks with a limited pump and three on/off valves, whose flows follow the levels."""
    rng, pipes = np.random.default_rng([13, seed]), np.array([[1, -1, 0], [0, 1, -1], [0, 1, 0]])
    gains = rng.uniform(0.18, 0.3, 3) * _combinations(3)
    A = [-np.diag([0.01, 0.01, 0.04]) - pipes.T * opened @ pipes for opened in gains]
    system, x_ref = sampled(A, [[0.25], [0], [0]], dt=1), [0.7, 0.5, 0.3]
    bounds = hc.Bounds(x_min=0, x_max=1, u_min=0, u_max=1)
    problem = hc.Problem(system, N, [1, 5, 10], 0.05, x_ref=x_ref, switch_cost=0.02, bounds=bounds)
    return problem, rng.uniform(0.3, 0.8, 3)


LINEAR = [chargers, gensets, zones, home, commitment, radiators]
KINDS = [*LINEAR, battery_wear, gears_far, obstacles, thrusters, one_actuator, valves]
# Bounds on abs(x) and abs(u) that a good run keeps, where the problem's own limits give none.
BOXES = {thrusters: (200, 1), one_actuator: (12, 0.5)}
