"""The `tasks` as tight mixed-integer programs, written by hand from their descriptions."""

import itertools

import numpy as np
import scipy.linalg

from benchmarks.cases import tasks
from benchmarks.program import Program, dot, total


def sampled(A, dt):
    """Return F and G of x(k+1) = F x + G v, for dx/dt = A x + v with v held."""
    n = len(A)
    both = scipy.linalg.expm(dt * np.block([[np.array(A), np.eye(n)], [np.zeros((n, 2 * n))]]))
    return both[:n, :n], both[:n, n:]


def _state(p, value, low, high):
    state = p.variable(low, high)
    p.require(state - value, 0, 0)
    return state


def _binaries(p, allowed):
    return [p.variable(0, bool(x), binary=True) for x in allowed]


def _between(p, on, least, most):
    """Return a power that is 0 while off, and within its limits while on."""
    power = p.variable(0, most)
    p.require(power - least * on, low=0)
    p.require(power - most * on, high=0)
    return power


def _commitment(p, N, initial, up=1, down=1):
    """Return whether a unit is on, starts and stops, with Rajan and Takriti's inequalities."""
    on, starts, stops = (_binaries(p, [True] * N) for _ in range(3))
    for k in range(N):
        p.require(on[k] - (on[k - 1] if k else initial) - starts[k] + stops[k], 0, 0)
        p.require(total(starts[max(k - up + 1, 0) : k + 1]) - on[k], high=0)
        p.require(total(stops[max(k - down + 1, 0) : k + 1]) + on[k], high=1)
    return on, starts, stops


def _job(p, shape, window):
    """Return a job's value at each step, from a binary for each start in each stretch."""
    values = [total([]) for _ in window]
    for inside, stretch in itertools.groupby(range(len(window)), window.__getitem__):
        if inside:
            firsts = list(stretch)[: 1 - len(shape) or None]
            starts = _binaries(p, [True] * len(firsts))
            p.require(total(starts), 1, 1)
            for first, start in zip(firsts, starts, strict=True):
                for k, value in enumerate(shape, first):
                    values[k] += float(value) * start
    return values


def home(d):
    p, battery, x = Program(), 5, [20.5, 24]
    F, G = sampled([[-0.43, 0.35], [0.15, -0.15]], d.dt)
    running, _, _ = _commitment(p, d.N, 0, d.steps(1), d.steps(1))
    for k, charging in enumerate(_binaries(p, [True] * d.N)):
        charge, discharge = p.variable(0, 5), p.variable(0, 5)
        p.require(charge - 5 * charging, high=0)
        p.require(discharge + 5 * charging, high=5)
        # Each flow alone must fit, which completes the hull of a step.
        stored, taken = 0.95 * d.dt * charge, d.dt / 0.95 * discharge
        p.require(stored + battery, high=10)
        p.require(taken - battery, high=0)
        battery = _state(p, stored - taken + battery, 5 * (k == d.N - 1), 10)
        pump = _between(p, running[k], 0.8, 3)
        v = [0.08 * d.outdoor[k], dot([(3 + 0.08 * d.outdoor[k]) / 5], [pump])]
        room, floor = (dot([*F[i], *G[i]], x + v) for i in range(2))
        x = [_state(p, room, d.comfort[k + 1], 23), _state(p, floor, -np.inf, np.inf)]
        bought, sold, solar = p.variable(), p.variable(0, 2), p.variable(0, d.sun[k])
        p.require(bought - sold + solar + discharge - charge - pump, d.load[k], d.load[k])
        p.costs.append(dot([d.dt * d.buy[k], -d.dt * d.sell[k]], [bought, sold]))
    return p


def tank(d):
    p, water = Program(), 50
    on, starts, _ = _commitment(p, d.N, 0)
    hot = _job(p, [1] * d.instants, d.day[: d.N])
    for k in range(d.N):
        p.require(15 * hot[k] - water, high=-45)
        F, G = (x.item() for x in sampled([[-0.01 - d.draws[k]]], d.dt))
        water = _state(p, dot([F, 9 * G, G], [water, on[k], 0.18 + 10 * d.draws[k]]), 45, 75)
        p.costs.append(dot([3 * d.dt * d.price[k], 0.01], [on[k], starts[k]]))
    return p


def car_and_dishes(d):
    p, car = Program(), d.initial
    dishes = _job(p, d.programme, d.window[: d.N])
    for k, on in enumerate(_binaries(p, d.home[: d.N])):
        charger = _between(p, on, 4.2, min(11, 12 - d.load[k]))
        gained = 0.92 * d.dt * charger - d.dt * d.driving[k]
        car = _state(p, gained + car, 45 * (d.hour[k + 1] == 7), 60)
        p.require(grid := charger + dishes[k] + d.load[k], high=12)
        p.costs.append(dot([d.dt * d.price[k]], [grid]))
    return p


def demand_charge(d):
    p, battery = Program(), 50
    peak, kiln = p.variable(90), _job(p, d.firing, d.shift[: d.N])
    p.costs += [9 * peak, 0.4 * d.dt * d.N]
    for k in range(d.N):
        charge, discharge = p.variable(0, 50), p.variable(0, 50)
        gained = d.dt * (0.95 * charge - 1 / 0.95 * discharge)
        battery = _state(p, gained + battery, 50 if k == d.N - 1 else 10, 100)
        p.require(grid := kiln[k] + charge - discharge + d.load[k], low=0)
        p.require(grid - peak, high=0)
        p.costs.append(dot([d.dt * d.price[k], 0.03 * d.dt], [grid, discharge]))
    return p


def generators(d):
    """The limits are those of Morales-España et al. (2013), and the ramps of Damcı-Kurt (2016)."""
    p, supply, capacity = Program(), [], []
    for unit in d.units:
        was_on, before = int(unit.initial > 0), unit.initial
        on, starts, stops = _commitment(p, d.N, was_on, unit.up, unit.down)
        p.require(total(starts), high=d.starts)
        supply.append(powers := [p.variable(0, unit.most) for _ in on])
        capacity.append([unit.most * x for x in on])
        for k, power in enumerate(powers):
            p.require(power - unit.least * on[k], low=0)
            edges = [starts[k], stops[k + 1] if k + 1 < d.N else total([])]
            for edge in [total(edges)] if unit.up > 1 else edges:
                p.require(power - unit.most * on[k] + (unit.most - unit.ramp) * edge, high=0)
            if unit.ramp < unit.most:
                p.require(power - before - unit.ramp * on[k] + unit.least * stops[k], high=0)
                p.require(power - before + unit.ramp * was_on - unit.least * starts[k], low=0)
            prices = [unit.fuel, unit.idle, unit.start * d.wage[k]]
            p.costs.append(dot(prices, [power, on[k], starts[k]]))
            was_on, before = on[k], power
    for k in range(d.N):
        p.require(total(x[k] for x in supply), d.demand[k], d.demand[k])
        p.require(total(x[k] for x in capacity), low=1.1 * d.demand[k])
    return p


def rooms(d):
    """Balas's hull over the valves' settings, each sampled exactly, in the reachable box."""
    p, n = Program(), d.count
    walls = 0.05 * (np.eye(n, k=1) + np.eye(n, k=-1))
    settings = np.array(list(itertools.product((0, 1), repeat=n)))
    leaks, gains = walls.sum(axis=1) + d.loss, settings * d.gain
    maps = [sampled(walls - np.diag(leaks + gain), d.dt) for gain in gains]
    x = low = high = np.full(n, 20.5)
    for k in range(d.N):
        shares, images, lows, highs = [p.variable(0, 1) for _ in settings], [], [], []
        p.require(total(shares), 1, 1)
        copies = [[p.variable(0, most) for most in high] for _ in settings]
        for j, valve in enumerate(_binaries(p, [True] * n)):
            p.require(dot(settings[:, j], shares) - valve, 0, 0)
            p.require(total(copy[j] for copy in copies) - x[j], 0, 0)
        for share, copy, gain, (F, G) in zip(shares, copies, gains, maps, strict=True):
            c = G @ (45 * gain + d.loss * d.outdoor[k])
            for j in range(n):
                p.require(dot([1, -low[j]], [copy[j], share]), low=0)
                p.require(dot([1, -high[j]], [copy[j], share]), high=0)
            images.append([dot([*F[j], c[j]], [*copy, share]) for j in range(n)])
            lows.append(F @ low + c)  # F has no negative entry
            highs.append(F @ high + c)
            price = 2 * d.dt * d.price[k] * gain
            p.costs.append(dot([45 * price.sum(), *-price], [share, *copy]))
        low, high = np.min(lows, axis=0).clip(d.comfort[k + 1]), np.max(highs, axis=0).clip(max=23)
        x = [_state(p, total(each[j] for each in images), low[j], high[j]) for j in range(n)]
    return p


BY_HAND = {
    tasks.Home: home,
    tasks.Tank: tank,
    tasks.CarAndDishes: car_and_dishes,
    tasks.DemandCharge: demand_charge,
    tasks.Generators: generators,
    tasks.Rooms: rooms,
}
