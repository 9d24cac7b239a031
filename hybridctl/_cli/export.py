"""hybridctl export"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from hybridctl import _files
from hybridctl._cli import options as opt
from hybridctl._strategy.registry import DEFAULT_CONTROLLER


def export(
    source: opt.Source,
    out: Annotated[Path, Option(metavar="FOLDER", help="Where the files go.")],
    controller: Annotated[
        str | None,
        Option("--controller", "-c", metavar="NAME", help="By default the file's, or mpc."),
    ] = None,
    settings: opt.Settings = None,
    prefix: Annotated[
        str, Option(metavar="NAME", help="What every name in the C starts with.")
    ] = "controller",
    dtype: Annotated[str, Option(metavar="TYPE", help="float32 or float64.")] = "float64",
    horizon: opt.Horizon = None,
    Q: opt.Q = None,
    R: opt.R = None,
    S: opt.S = None,
    Qf: opt.Qf = None,
    dt: opt.Dt = None,
    continuous: opt.Continuous = None,
    names: opt.Names = None,
    encoding: opt.Encoding = None,
    verbose: opt.Verbose = False,
) -> None:
    """Write a controller as C for a chip."""
    given = {"horizon": horizon, "Q": Q, "R": R, "S": S, "Qf": Qf, "dt": dt}
    case = opt.load_case(source, names, encoding=encoding, continuous=continuous, **given)
    own = str(case.controller["name"])
    name = controller or ("mpc" if own == DEFAULT_CONTROLLER else own)
    (spec,) = opt.controller_specs([name], settings, case)
    for path in _files.export(case.problem, spec, out, prefix=prefix, dtype=dtype):
        print(path)
