"""hybridctl export"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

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
    estimator: Annotated[
        str | None,
        Option(metavar="NAME", help="Take the outputs: kalman:process_cov=1e-4,sensor_cov=0.01."),
    ] = None,
    delay: Annotated[int, Option(help="The steps until the plant takes an action.")] = 0,
    fallback: Annotated[
        str | None,
        Option(metavar="MODE", help="While the input is bad: a number, a name or DEVICE=LEVEL,..."),
    ] = None,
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
    name = controller or ("mpc" if own in (DEFAULT_CONTROLLER, "miqp") else own)
    (spec,) = opt.controller_specs([name], settings, case)
    loop: dict[str, Any] = {"delay": delay}
    if estimator is not None:
        kind, _, options = estimator.partition(":")
        loop["estimator"] = {"name": kind, **_pairs("--estimator", options)}
    if fallback is not None:
        loop["fallback"] = _mode(fallback, case.problem.system.mode_names)
    for path in _files.export(case.problem, spec, out, prefix=prefix, dtype=dtype, **loop):
        print(path)


def _pairs(flag: str, text: str) -> dict[str, Any]:
    """Read KEY=VALUE,... where a value may have commas of its own."""
    pairs = (opt._pair(flag, x) for x in re.split(r",(?=[^,=\]]+=)", text) if x)
    return {key: opt._literal(value) for key, value in pairs}


def _mode(text: str, names: Sequence[str]) -> Any:
    if text in names:
        return text
    if re.fullmatch(r"\s*-?[0-9]{1,20}\s*", text):
        return int(text)
    return _pairs("--fallback", text) if "=" in text else text
