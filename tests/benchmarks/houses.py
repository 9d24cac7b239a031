"""Seeded houses: a chain of thermal masses, on/off heaters, a tariff and a comfort band."""

import numpy as np

import hybridctl as hc


def house(seed):
    """Return a problem and its x0. The seed runs through the sizes, the heaters and the bands."""
    rng = np.random.default_rng(seed)
    n, N = 1 + seed % 4, (96, 192)[seed // 4 % 2]
    heaters, soft = 1 + seed // 8 % 2, (seed + seed // 16) % 3 == 0
    hours = np.arange(N + 1) / 4
    day = 2 * np.pi * hours / 24
    outdoor = rng.uniform(0, 8) - rng.uniform(2, 5) * np.cos(day - 0.8) + rng.normal(0, 0.2, N + 1)
    tariff = 0.25 + 0.08 * np.sin(2 * day - rng.uniform(1.5, 3)) + rng.normal(0, 0.02, N + 1)

    # The states are the room, its walls, its floor and a tank: kWh/K, and kW/K to a neighbour.
    capacity = np.array([6 if n == 1 else 1.5, 8, 3, 0.6])[:n] * rng.uniform(0.8, 1.25, n)
    flows, leaks = np.zeros((n, n)), np.zeros(n)
    for a, b, conductance in [(0, 1, 0.9), (0, 2, 0.8), (2, 3, 0.7)][: n - 1]:
        pair = np.eye(n)[a] - np.eye(n)[b]
        flows -= conductance * rng.uniform(0.8, 1.25) * np.outer(pair, pair)
    leaks[:2] = rng.uniform(0.8, 1.2) * np.array([0.25] if n == 1 else [0.13, 0.12])
    # A pump feeds the last of the floor and the tank, if there is one; a dearer heater the room.
    power = rng.uniform(7.5, 9.5) / heaters**0.5
    feeds = [(n - 1 if n > 2 else 0, power, 3.5), (0, power / 2, 2.5)][:heaters]
    devices = [
        hc.Device(name, np.eye(n)[state] * heat / capacity)
        for name, (state, heat, _) in zip(["pump", "heater"], feeds, strict=False)
    ]
    A = (flows - np.diag(leaks)) / capacity[:, None]
    system = hc.SwitchedSystem.from_continuous(A, E=leaks / capacity, devices=devices, dt=0.25)

    low, high = np.full((N + 1, n), -np.inf), np.full(n, np.inf)
    low[:, 0], high[0] = np.where((hours % 24 >= 7) & (hours % 24 < 22), 20, 18), 23
    dwells = [hc.Switching(min_dwell=int(rng.integers(2, 5)), initial_mode=0) for _ in feeds]
    problem = hc.Problem(
        system,
        N,
        forecast=outdoor[:N],
        level_price=np.outer(tariff[:N], [heat / gain / 4 for _, heat, gain in feeds]),
        switching=hc.per_device(dwells),
        bounds=hc.Bounds(x_min=low, x_max=high, soft=0.5 if soft else None),
    )
    return problem, np.array([20.5, 18.3, 25, 28])[:n]
