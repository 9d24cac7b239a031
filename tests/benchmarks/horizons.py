"""Long horizons with no continuous input, beside miqp on HiGHS and on Gurobi."""

import math
import resource
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import installed, table
from houses import house
from joblib import Parallel, delayed

import hybridctl as hc

GAP = 1e-4
_TERMS = (
    "Each side has {} s to reach a gap of 1e-4. Our time is the whole call. A peer's is its "
    "solver's alone, and the peers' solves run two at a time. Gurobi has its size-limited licence."
)


class Outcome(NamedTuple):
    seconds: float
    gap: float

    @property
    def proven(self):
        return self.gap <= GAP * 1.01

    def __str__(self):
        left = "no schedule" if self.gap == math.inf else f"gap {self.gap:.1e}"
        return f"{self.seconds:.3g} s" if self.proven else left


def _ours(problem, x0, limit):
    hc.make_controller("branch-and-bound").prepare(problem)
    result = hc.solve(problem, x0, "branch-and-bound", gap=GAP, time_limit=limit)
    return Outcome(result.stats["seconds"], result.gap)


def _peer(problem, x0, solver, limit):
    """Return None where the solver cannot take the problem."""
    try:
        result = hc.solve(problem, x0, "miqp", solver=solver, gap=GAP, time_limit=limit)
    except hc.HybridctlError as error:
        late = isinstance(error, hc.SolverError) and "time" in str(error)
        return Outcome(limit, math.inf) if late and "licen" not in str(error) else None
    gap = (result.cost - result.stats["solver_bound"]) / abs(result.cost)
    return Outcome(result.stats["solver_seconds"], gap)


def _race(problems, limit):
    """Return the outcomes of each side on some (problem, x0)."""
    sides = {"`branch-and-bound`": [_ours(*pair, limit) for pair in problems]}
    for name in ["HiGHS", *["Gurobi"] * installed("gurobipy")]:
        jobs = (delayed(_peer)(*pair, name.upper(), limit) for pair in problems)
        sides[name] = Parallel(2)(jobs)
    return sides


def _losses(names, sides):
    ours, *peers = sides.values()
    lost = [
        f"{name} ({peer}: {theirs[j]}; ours: {ours[j]})"
        for j, name in enumerate(names)
        for peer, theirs in zip(list(sides)[1:], peers, strict=True)
        if theirs[j] is not None and _rank(theirs[j]) < _rank(ours[j])
    ]
    return f"Where a peer is ahead: {'; '.join(lost) or 'on none of these'}."


def _rank(outcome):
    return (0, outcome.seconds) if outcome.proven else (1, outcome.gap)


def cases(folder, limit=10):
    files = sorted(Path(folder, "field").glob("*.json")) if folder else []
    kinds = ("house_", "heat_pump_", "pumps", "drugs_")
    sources = {x.stem: x for x in files if x.stem.startswith(kinds)} or {"heat_pump": "heat_pump"}
    loaded = [hc.load(source) for source in sources.values()]
    sides = _race([(case.problem, case.x0) for case in loaded], limit)
    names = [f"`{name}`" for name in sources]
    rows = [[name, *(side[j] or "-" for side in sides.values())] for j, name in enumerate(names)]
    median = np.median([outcome.seconds for outcome in sides["`branch-and-bound`"]])
    return (
        f"{_TERMS.format(limit)} A dash is a problem that the peer cannot take.\n\n"
        f"{table(['case', *sides], rows)}\n\nOur median is {median:.2g} s. {_losses(names, sides)}"
    )


def houses(count=40, limit=10):
    problems = [house(seed) for seed in range(count)]
    sides, rows = _race(problems, limit), []
    heaters = np.array([len(problem.system.devices) for problem, _ in problems])
    for label, chosen in (("1", heaters == 1), ("2", heaters == 2), ("all", heaters > 0)):
        for name, side in sides.items():
            if own := [x for x, taken in zip(side, chosen, strict=True) if taken and x]:
                seconds = np.median([x.seconds if x.proven else limit for x in own])
                proven, worst = sum(x.proven for x in own), max(x.gap for x in own)
                rows.append(
                    [label, name, f"{proven} of {len(own)}", f"{seconds:.3g}", f"{worst:.1e}"]
                )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    header = ["heaters", "", "proven", "median s", "widest gap"]
    return (
        f"{count} houses from `tests/benchmarks/houses.py`: 1 to 4 states, N = 96 or 192, hard or "
        f"soft bands. {_TERMS.format(limit)} A solve with no proof counts as {limit} s. Our "
        f"process peaks at {peak:.0f} MB.\n\n"
        f"{table(header, rows)}\n\n{_losses([f'seed {j}' for j in range(count)], sides)}"
    )
