"""hybridctl solve"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hybridctl._cli import options as opt
from hybridctl._cli import output, report
from hybridctl._errors import HybridctlError, PluginError, ProblemError, TooLargeError
from hybridctl._files import results, save
from hybridctl._loop.result import Result
from hybridctl._strategy.default import make_second
from hybridctl._strategy.registry import DEFAULT_CONTROLLER


def solve(
    source: opt.Source,
    controller: Annotated[
        str | None, Option("--controller", "-c", metavar="NAME", help="See 'hybridctl list'.")
    ] = None,
    settings: opt.Settings = None,
    gap: opt.Gap = None,
    time_limit: opt.TimeLimit = None,
    as_json: opt.AsJson = False,
    plot: opt.PlotFile = None,
    signals: opt.Signals = None,
    log: opt.Log = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save to .json, .csv, .xlsx, .npz or .mat.")
    ] = None,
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
    """Run one controller on a problem."""
    output.check_picture(plot, signals, log)
    output.check_target(out, results.KINDS)
    if out is not None and out.resolve() == Path(source).resolve():
        raise ProblemError(f"--out would overwrite the problem's own file, {source}.")
    given = {"horizon": horizon, "x0": x0, "Q": Q, "R": R, "S": S, "Qf": Qf, "dt": dt}
    case, start = opt.open_case(
        source, names, start=first, encoding=encoding, continuous=continuous, **given
    )
    if out is not None and any(out.resolve() == table.resolve() for table in case.tables):
        raise ProblemError(f"--out would overwrite {out}, from which the problem takes profiles.")
    name = controller or str(case.controller["name"])
    (spec,) = opt.controller_specs([name], settings, case, gap=gap, time_limit=time_limit)
    loop = opt.simulator(case.problem, noise, disturbance)
    panels = opt.panels(signals, case.problem) if plot else None

    def keep(result: Result, outcome: str) -> None:
        if out is not None:
            save(result, out)
        if plot is not None:
            title = f"{Path(source).name}: {result.controller}, {outcome}"
            output.save_runs(plot, result, title, panels, log)

    try:
        with output.watched(spec) as watch:
            named = controller is not None or case.controller != {"name": DEFAULT_CONTROLLER}
            result = _run(lambda x: loop.run(x, start, steps=steps, rng=seed), watch.spec, named)
    except HybridctlError as error:
        if error.partial is not None:  # the run so far is not lost
            keep(error.partial, f"failed at step {len(error.partial.modes)}")
        raise
    (report.print_json if as_json else report.print_text)(result)
    keep(result, f"{result.status}, cost {result.cost:.6g}")
    if watch.interrupted:
        raise KeyboardInterrupt


def _run(run: Callable[[Any], Result], spec: dict[str, Any], named: bool) -> Result:
    """Where no controller is named, "miqp" takes what the search finds too large as it goes."""
    try:
        return run(spec)
    except TooLargeError as error:
        if named:
            raise
        try:
            return run(make_second(**{key: x for key, x in spec.items() if key != "name"}))
        except PluginError:
            raise error from None
