"""hybridctl compare"""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any

from hybridctl import families
from hybridctl._cli import options as opt
from hybridctl._cli import output
from hybridctl._errors import HybridctlError, ProblemError, SolverError
from hybridctl._loop.result import Result
from hybridctl._loop.simulator import solve
from hybridctl._strategy.compilation import eager_compilation
from hybridctl._strategy.registry import available, make_controller
from hybridctl.study._entrants import label_of
from hybridctl.study._run import excess_of

_REPLANNING_SECONDS = 10.0  # shared among the steps, unless the user sets a limit


def compare(
    source: opt.Source,
    controllers: opt.Controllers = None,
    settings: opt.Settings = None,
    gap: opt.Gap = None,
    time_limit: opt.TimeLimit = None,
    as_json: opt.AsJson = False,
    plot: opt.PlotFile = None,
    signals: opt.Signals = None,
    log: opt.Log = False,
    horizon: opt.Horizon = None,
    x0: opt.X0 = None,
    Q: opt.Q = None,
    R: opt.R = None,
    S: opt.S = None,
    Qf: opt.Qf = None,
    dt: opt.Dt = None,
    continuous: opt.Continuous = None,
    first: opt.Start = None,
    names: opt.Names = None,
    encoding: opt.Encoding = None,
    steps: opt.Steps = None,
    seed: opt.Seed = 0,
    noise: opt.Noise = 0.0,
    disturbance: opt.Disturbance = 0.0,
    verbose: opt.Verbose = False,
) -> None:
    """Run several controllers, by default all, on a problem."""
    output.check_picture(plot, signals, log)
    given = {"horizon": horizon, "x0": x0, "Q": Q, "R": R, "S": S, "Qf": Qf, "dt": dt}
    case, start = opt.open_case(
        source, names, start=first, encoding=encoding, continuous=continuous, **given
    )
    panels = opt.panels(signals, case.problem) if plot else None
    chosen = controllers or available()["controllers"]
    specs = opt.controller_specs(chosen, settings, case, gap=gap, time_limit=time_limit)
    for spec in specs if controllers or settings or (gap, time_limit) != (None, None) else ():
        make_controller(spec)  # a mistake in the command is an error, not a row
    eager_compilation.set()  # the times that are compared are those of compiled code
    loop, runs, reasons = opt.simulator(case.problem, noise, disturbance), {}, {}
    for spec in specs:
        label = label_of(spec)
        try:
            if (
                "inner" not in spec
                and {"inner", "time_limit"} <= opt.options_named(spec["name"]).keys()
            ):
                spec = {
                    "time_limit": _REPLANNING_SECONDS / max(steps or case.problem.horizon, 1)
                } | spec
            with output.watched(spec) as watch:
                _warm_up(spec)
                runs[label] = loop.run(watch.spec, start, steps=steps, rng=seed)
            if watch.interrupted:
                raise KeyboardInterrupt
        except Exception as error:
            known = isinstance(error, HybridctlError)
            reasons[label] = str(error) if known else f"{type(error).__name__}: {error}"
    if not runs and len(set(reasons.values())) == 1:
        raise ProblemError(next(iter(reasons.values())))
    runs = dict(sorted(runs.items(), key=lambda item: float(f"{item[1].cost:.13g}")))
    rows = _rows(runs)
    if as_json:
        refusals = [{"controller": label, "reason": reason} for label, reason in reasons.items()]
        output.print_json({"results": rows, "refused": refusals})
    else:
        _print_table(rows, reasons)
    if not runs:
        raise SolverError("No controller could run this problem.")
    if plot is not None:
        output.save_runs(plot, runs, Path(source).name, panels, log)


def _warm_up(spec: dict[str, Any]) -> None:
    """Load what a controller needs on a trivial problem, so that its time is its own."""
    with contextlib.suppress(HybridctlError):
        solve(*families.unstable(1, 2, 2, 0), spec)


def _rows(runs: dict[str, Result]) -> list[dict[str, Any]]:
    best = min((result.cost for result in runs.values()), default=None)
    return [
        {
            "controller": label,
            "status": result.status,
            "cost": result.cost,
            "excess": excess_of(result.cost, best),
            "gap": result.gap,
            "seconds": result.stats["seconds"],
        }
        for label, result in runs.items()
    ]


def _print_table(rows: list[dict[str, Any]], reasons: dict[str, str]) -> None:
    line = "{:<20}{:<10}{:>18}{:>10}{:>11}{:>10}".format
    print(line("controller", "status", "cost", "excess", "proven gap", "ms"))
    for row in rows:
        label = _own_line_if_long(row["controller"])
        gap = "-" if row["gap"] is None else f"{row['gap']:.1e}"
        figures = f"{row['cost']:.12g}", f"{row['excess']:.1e}", gap, f"{1000 * row['seconds']:.1f}"
        print(line(label, row["status"], *figures))
    for label, reason in reasons.items():
        output.print_wrapped(reason, _own_line_if_long(label).ljust(20))


def _own_line_if_long(label: str) -> str:
    """Print a label that is too long for its column, and return what is left for the column."""
    if len(label) < 20:
        return label
    print(label)
    return ""
