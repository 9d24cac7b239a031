"""Finely sampled plants and published cases, beside SCIP under the same limit."""

import numpy as np

import hybridctl as hc
from benchmarks.cases import converters, published
from benchmarks.common import Outcome, listed, ours, solvers, table
from hybridctl import families

PLANTS = [
    published.batch_reactor,
    published.cross_weight,
    published.fuller,
    published.heating,
    published.three_actuators,
    published.two_mode,
    published.two_mode_bounded,
    published.two_unstable,
]


def _scip(problem, x0, limit):
    """Run miqp on SCIP, which is given the benefit of its own bound."""
    try:
        result = hc.solve(problem, x0, "miqp", solver="SCIP", gap=1e-6, time_limit=limit)
    except hc.SolverError:
        return Outcome(limit)
    gap = max(result.cost - result.stats["solver_bound"], 0) / abs(result.cost)
    return Outcome(result.stats["solver_seconds"], result.cost, gap, gap <= 1.05e-6)


def cases(limit=1):
    plants = {make.__name__: make() for make in PLANTS} | {"converter": converters.boost(50)}
    rows, lost, peers = [], [], solvers("SCIP")
    for name, (problem, x0) in plants.items():
        race = [ours(problem, x0, limit, 1e-6), *(_scip(problem, x0, limit) for _ in peers)]
        sizes = problem.system.n_states, problem.system.n_modes, problem.horizon
        rows.append([f"`{name}`", sizes, *(cell for x in race for cell in x.cells())])
        cheaper = race[-1].cost < race[0].cost - 1e-6 * abs(race[0].cost)
        lost += [f"`{name}`"] * (cheaper or race[-1].rank() < race[0].rank())
    header = ["case", "(n, q, N)", *(x for side in ["hybridctl", *peers] for x in (side, "cost"))]
    return (
        f"The time to a gap of 1e-6, or the gap after {limit} s. Ours is the whole call. SCIP's is "
        "the solver's alone under `miqp`, and its gap is by its own bound, even where no valid box "
        f"makes that a proof.\n\n{table(header, rows)}\n\nWhere SCIP is ahead: {listed(lost)}."
    )


def sampled(count=4, limit=3):
    rows = []
    for n in (4, 6):
        runs = [ours(*families.sampled(n, 3, 50, seed), limit) for seed in range(count)]
        seconds, _, gaps, proven = np.transpose(runs)
        figures = f"{proven.sum():.0f} of {count}", f"{np.median(seconds):.2f} s"
        rows.append([(n, 3, 50), *figures, f"{gaps.max():.1e}"])
    header = ["(n, q, N)", "proven to 1e-4", "median time", "widest gap"]
    return f"The family `sampled`, with a limit of {limit} s.\n\n{table(header, rows)}"
