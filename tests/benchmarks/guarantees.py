"""What `hybridctl.analysis` proves, and how soon."""

import numpy as np

import hybridctl as hc
from benchmarks.common import table, timed


def growth(count=20, sizes=range(2, 7), gaps=(1e-2, 1e-3)):
    rows = []
    for n in sizes:
        pairs = np.random.default_rng(n).normal(size=(count, 2, n, n)) / np.sqrt(n)
        rows.append([n])
        for gap in gaps:
            runs = [timed(hc.analysis.growth_rate, hc.SwitchedSystem(A), gap=gap) for A in pairs]
            seconds = [spent for spent, _ in runs]
            reached = sum(found.upper - found.lower <= gap for _, found in runs)
            rows[-1] += [reached, f"{np.median(seconds):.3f} s", f"{max(seconds):.2f} s"]
    heads = [x for gap in gaps for x in (f"Within {gap:g}", "Median", "Slowest")]
    return (
        f"`growth_rate` on {count} pairs of Gaussian matrices of each size, with 10 s for each.\n\n"
        + table(["States", *heads], rows)
    )


def cycles(periods=(12, 20)):
    thermostat = hc.Problem(
        hc.SwitchedSystem.from_continuous(A=-0.1, c=[[1.0], [3.0]], dt=0.5),
        horizon=40,
        Q=1,
        x_ref=21,
        switch_cost=0.5,
        switching=hc.Switching(initial_mode=0, min_dwell=3),
        bounds=hc.Bounds(x_max=22),
    )
    problems = {"`converter`": hc.load("converter").problem, "The manual's thermostat": thermostat}
    rows = []
    for name, problem in problems.items():
        for period in periods:
            seconds, found = timed(hc.analysis.best_cycle, problem, period)
            figures = f"{found.cost:.6g}", f"{found.lower_bound:.6g}", f"{found.gap:.2g}"
            rows.append([name, period, len(found.modes), *figures, f"{seconds:.2f} s"])
    heads = ["Problem", "`max_period`", "Period", "Mean cost", "Bound", "Gap", "Time"]
    return "`best_cycle`, whose bound holds for every period.\n\n" + table(heads, rows)
