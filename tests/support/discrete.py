"""Seeded problems without continuous inputs, with the cost of every schedule."""

import itertools
import math

import numpy as np

import hybridctl as hc
import hybridctl.kit


def runs(A, offsets, x0, schedules):
    states = [np.tile(x0, (len(schedules), 1))]
    for k, modes in enumerate(schedules.T):
        states.append(np.einsum("sab,sb->sa", A[modes], states[-1]) + offsets[k, modes])
    return np.stack(states, axis=1)


def drawn(seed, weighted=True, switched_prices=False):
    """Return a problem in wild units, x0, every schedule, their costs or inf, and their round-off.

    Each limit is the very value that one schedule has, so that its states sit on their limits.
    """
    rng = np.random.default_rng(seed)
    n, q, (N, often) = rng.integers(1, 4), rng.integers(2, 4), (rng.integers(1, 7), 0.4)

    def some(*shape):
        return rng.normal(size=shape) * (rng.random() < often)

    shared = rng.random() < 0.85 and not switched_prices
    A = np.broadcast_to(rng.normal(size=(1 if shared else q, n, n)), (q, n, n))
    A = A * rng.choice([0.3, 0.7, 1, 4])
    c, E, w = rng.normal(size=(q, n)), some(rng.choice([1, q]), n, 1), rng.normal(size=(N, 1))
    E, x0 = np.broadcast_to(E, (q, n, 1)), rng.normal(size=n) * rng.choice([0, 1, 30])
    G = rng.normal(size=(rng.choice([1, N]), rng.integers(0, n + 1), n))
    G, Gf, x_ref = np.broadcast_to(G, (N, *G.shape[1:])), some(n, n), some(N + 1, n)
    x_price, mode_price, switch = some(N + 1, n) * shared, some(N, q), abs(some(q, q))
    G, Gf = G * weighted, Gf * weighted
    x_price = rng.normal(size=x_price.shape) if switched_prices else x_price
    np.fill_diagonal(switch, 0)
    allowed = (rng.random((q, q)) < 0.8) | np.eye(q, dtype=bool)

    S = np.array(list(itertools.product(range(q), repeat=N)))
    X = runs(A, c + (E @ w.T).transpose(2, 0, 1), x0, S)
    e, before = X - x_ref, np.column_stack([np.zeros(len(S), int), S[:, :-1]])
    costs = np.square(np.einsum("kra,ska->skr", G, e[:, :-1])).sum(axis=(1, 2)) / 2
    costs += np.square(e[:, -1] @ Gf.T).sum(axis=1) / 2 + (X * x_price)[:, 1:].sum(axis=(1, 2))
    costs += (mode_price[np.arange(N), S] + switch[before, S]).sum(axis=1)
    costs[~allowed[before, S].all(axis=1)] = math.inf

    T, unit = 10.0 ** rng.integers(-8, 9, n), 10.0 ** rng.integers(-8, 9)
    limits = {"constraints": [], "terminal": [], "guards": {}}
    for kind in rng.choice(list(limits), rng.integers(0, 4)):
        H, sign, soft = rng.normal(size=n), rng.choice([-1, 1]), rng.choice([math.inf, 0.1, 10])
        values = sign * X @ H
        limit = values[rng.integers(len(S))]
        excess = (values - limit) * (values - limit > 1e-13 * (abs(X) @ abs(H)))
        soft, limit = math.inf if kind == "guards" else soft, sign * limit[:, None]
        if kind == "guards":
            excess, limit = excess[:, :-1] * (S == 1), limit[:-1]
        else:
            excess, limit = (
                (excess[:, 1:], limit) if kind != "terminal" else (excess[:, -1:], limit[-1])
            )
        total = excess.sum(axis=1)
        costs[total > 0] += soft * total[total > 0]
        side = {"max" if sign > 0 else "min": limit, "soft": unit * soft if soft < 99 else None}
        group = limits[kind].setdefault(1, []) if kind == "guards" else limits[kind]
        group.append(hc.Constraint(x=H / T, **side))
    problem = hc.Problem(
        hc.SwitchedSystem(T[:, None] * A / T, c=T * c, E=T[:, None] * E),
        N,
        Q=hc.per_step(unit * (G / T).mT @ (G / T)),
        Qf=unit * (Gf / T).T @ (Gf / T),
        x_ref=T * x_ref,
        forecast=w,
        x_price=unit * x_price / T,
        mode_price=unit * mode_price,
        switch_cost=unit * switch,
        switching=hc.Switching(allowed=allowed, initial_mode=0),
        **limits,
    )
    return (
        problem,
        T * x0,
        S,
        unit * costs,
        1e-10 * unit * np.abs(costs[costs < math.inf]).max(initial=0.01),
    )
