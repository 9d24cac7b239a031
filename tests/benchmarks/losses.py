"""Short problems with prices, on which a mixed-integer solver's cuts beat the search."""

import numpy as np
from common import installed, table

import hybridctl as hc


def _tariff(N, rng):
    return 0.2 + 0.1 * np.sin(4 * np.pi * np.arange(N) / N) + rng.normal(0, 0.02, N)


def chargers(count, N=48):
    """Cars that share a feeder, and must each be charged by the end."""
    rng = np.random.default_rng(count)
    kwh = 0.23 * 0.5  # for an ampere, in a step
    cars = [hc.Device(f"car {j}", kwh * np.eye(count)[j], (0, 6, 10, 16)) for j in range(count)]
    problem = hc.Problem(
        hc.SwitchedSystem(np.eye(count), devices=cars),
        N,
        level_price=np.outer(kwh * _tariff(N, rng), np.ones(count)),
        constraints=[hc.Constraint(levels=np.ones(count), max=8 * count)],
        terminal=[hc.Constraint(x=np.eye(count), min=rng.uniform(15, 30, count))],
    )
    return problem, np.zeros(count)


def battery(R, N=48):
    """A store that buys or sells, at a loss either way, and pays R for its wear."""
    tariff = _tariff(N, np.random.default_rng(0))
    problem = hc.Problem(
        hc.SwitchedSystem([[[1]], [[1]]], B=[[[0.95]], [[1 / 0.95]]]),
        N,
        R=R,
        u_price=tariff,
        switch_cost=0.01,
        bounds=hc.Bounds(x_min=0, x_max=10, u_min=-2, u_max=2),
        guards={0: hc.Constraint(u=1, min=0), 1: hc.Constraint(u=1, max=0)},
        terminal=[hc.Constraint(x=1, min=5)],
    )
    return problem, np.array([5.0])


def _cell(problem, x0, limit, controller, **options):
    try:
        result = hc.solve(problem, x0, controller, gap=1e-4, time_limit=limit, **options)
    except hc.HybridctlError:
        return "-"
    seconds = result.stats.get("solver_seconds", result.stats["seconds"])
    end = f"{seconds:.2g} s" if result.status == "optimal" else f"gap {result.gap:.1e}"
    return f"{result.cost:.5g}, {end}"


def priced(limit=5):
    plants = {f"{count} chargers": chargers(count) for count in (2, 3, 4)}
    plants |= {f"a battery, R = {R:g}": battery(R) for R in (1e-2, 1e-4)}
    modules = {"HiGHS": "highspy", "SCIP": "pyscipopt", "Gurobi": "gurobipy"}
    peers, rows = [name for name, module in modules.items() if installed(module)], []
    for name, (problem, x0) in plants.items():
        hc.make_controller("branch-and-bound").prepare(problem)
        theirs = [_cell(problem, x0, limit, "miqp", solver=peer.upper()) for peer in peers]
        rows.append([name, _cell(problem, x0, limit, "branch-and-bound"), *theirs])
    return (
        "Plants from `tests/benchmarks/losses.py`, with N = 48: the cost, and the time to a gap of "
        f"1e-4 or the gap after {limit} s. Our time is the whole call, and a peer's is its "
        "solver's alone under `miqp`. A dash is no answer. "
        "[Methods](methods.md#where-the-bound-loses) has the reasons.\n\n"
        + table(["plant", "`branch-and-bound`", *peers], rows)
    )
