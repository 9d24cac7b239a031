"""hybridctl solve"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from hybridctl._cli import options as opt
from hybridctl._cli import output
from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files import results, save
from hybridctl._loop.result import Result
from hybridctl._plots import plot as plot_runs


def solve(
    source: opt.Source,
    controller: Annotated[
        str | None, Option("--controller", "-c", metavar="NAME", help="See 'hybridctl list'.")
    ] = None,
    settings: opt.Settings = None,
    as_json: opt.AsJson = False,
    plot: opt.PlotFile = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Save to .json, .csv, .npz or .mat.")
    ] = None,
    horizon: opt.Horizon = None,
    x0: opt.X0 = None,
    Q: opt.Q = None,
    R: opt.R = None,
    S: opt.S = None,
    Qf: opt.Qf = None,
    dt: opt.Dt = None,
    continuous: opt.Continuous = False,
    names: opt.Names = None,
    encoding: opt.Encoding = None,
    steps: opt.Steps = None,
    seed: opt.Seed = 0,
    noise: opt.Noise = 0.0,
    disturbance: opt.Disturbance = 0.0,
) -> None:
    """Run one controller on a problem."""
    output.check_target(plot, output.PICTURES)
    output.check_target(out, results.KINDS)
    if out is not None and out.resolve() == Path(source).resolve():
        raise ProblemError(f"--out would overwrite the problem's own file, {source}.")
    given = {"horizon": horizon, "x0": x0, "Q": Q, "R": R, "S": S, "Qf": Qf, "dt": dt}
    case, start = opt.open_case(source, names, encoding=encoding, continuous=continuous, **given)
    (spec,) = opt.controller_specs([controller or str(case.controller["name"])], settings, case)
    loop = opt.simulator(case.problem, noise, disturbance)
    try:
        with output.watched(spec) as watch:
            result = loop.run(watch.spec, start, steps=steps, rng=seed)
    except HybridctlError as error:
        if error.partial is not None:  # the run so far is not lost
            _keep(error.partial, out, plot)
        raise
    if as_json:
        output.print_json(results.fields_of(result))
    else:
        print(result)
        output.print_wrapped(_figures(result), "stats".ljust(13))
    _keep(result, out, plot)
    if watch.interrupted:
        raise KeyboardInterrupt


def _keep(result: Result, out: Path | None, plot: Path | None) -> None:
    if out is not None:
        save(result, out)
    if plot is not None:
        output.save_figure(plot, lambda: plot_runs(result)[0])


def _figures(result: Result) -> str:
    stats = dict(result.stats)
    if len(times := stats.get("step_seconds", ())):
        stats["median_step_seconds"] = np.median(times)
    scalars = ((key, value) for key, value in stats.items() if np.isscalar(value))
    return ", ".join(
        f"{key}={x:.4g}" if isinstance(x, float) else f"{key}={x!s}" for key, x in scalars
    )
