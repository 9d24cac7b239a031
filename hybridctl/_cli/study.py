"""hybridctl study"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from hybridctl._cli import options as opt
from hybridctl._cli import output
from hybridctl._errors import ProblemError
from hybridctl._files import Case, load, workspaces
from hybridctl._plots import new_axes
from hybridctl.study import Study, family, run
from hybridctl.study._problems import SIZES

_DEFAULTS = ("four-stage", "four-stage:polish=true", "branch-and-bound:gap=1e-10")
# Tables 1 and 2 of Kreiss, Bako and Blanco, by (n, q, N). Table 1 starts at 1e-5, with 100%.
_PUBLISHED = {(2, 2, 15): (100, 100, 98, 97, 96, 83), (3, 3, 10): (100, 96, 93, 92, 90, 81)}


def study(
    sources: Annotated[
        list[str],
        Argument(metavar="FAMILY | FILE...", help="paper, unstable or sampled; or files."),
    ],
    controllers: opt.Controllers = None,
    settings: opt.Settings = None,
    gap: opt.Gap = None,
    time_limit: opt.TimeLimit = None,
    count: Annotated[int, Option(help="Problems of a family.")] = 100,
    n: Annotated[int | None, Option("--n", help="A family's states.")] = None,
    q: Annotated[int | None, Option("--q", help="A family's modes.")] = None,
    horizon: Annotated[int | None, Option(help="A family's horizon.")] = None,
    seed: opt.Seed = 0,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Keep the rows here, and resume from them.")
    ] = None,
    as_json: opt.AsJson = False,
    plot: opt.PlotFile = None,
    workers: Annotated[int | None, Option(help="Processes; by default one a core.")] = None,
    dask: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    verbose: opt.Verbose = False,
) -> None:
    """Rank controllers against the proven optimum over many problems.

    'hybridctl study paper' gives both of the paper's tables.
    """
    output.check_target(plot, output.PICTURES)
    output.check_target(csv, (".csv",))
    specs = opt.controller_specs(
        controllers or _DEFAULTS, settings, None, gap=gap, time_limit=time_limit
    )
    groups: dict[str, tuple[Any, dict[str, Any]]] = {}
    for name in (source for source in sources if source in SIZES):
        both = name == "paper" and (n, q, horizon) == (None, None, None)
        for size in _PUBLISHED if both else [(n, q, horizon)]:
            problems = family(name, count, n=size[0], q=size[1], horizon=size[2], seed=seed)
            size = next(iter(problems.values()))[1:4]
            known = (
                {"published": _PUBLISHED[size]} if name == "paper" and size in _PUBLISHED else {}
            )
            groups[f"{name}, (n, q, N) = {size}"] = problems, known
    if not groups and (n, q, horizon) != (None, None, None):
        raise ProblemError("--n, --q and --horizon size a family, and no family is named.")
    if files := [source for source in sources if source not in SIZES]:
        groups["files"] = {name: _opened(name) for name in files}, {}
    studies = {}
    for title, (problems, published) in groups.items():
        try:
            studies[title] = run(specs, problems, path=csv, workers=workers, client=dask)
        except KeyboardInterrupt:
            if csv is not None:
                print(f"The finished rows are in {csv}; the same command goes on.", file=sys.stderr)
            raise
        if not as_json:
            print(
                "\n" * (len(studies) > 1) + f"{title}\n{studies[title].table(published)}",
                flush=True,
            )
    if as_json:
        output.print_json(
            {
                t: {label: x._asdict() for label, x in s.summary().items()}
                for t, s in studies.items()
            }
        )
    if plot is not None:
        output.save_figure(plot, lambda: _draw(studies))


def _opened(name: str) -> Case | str:
    """Return a workspace's Case, after saying what was read; `run` opens anything else."""
    if Path(name).suffix.lower() not in workspaces.KINDS:
        return name
    opt.say_variables(name, case := load(name))
    return case


def _draw(studies: dict[str, Study]) -> Any:
    axes = new_axes((8, 3.3 * len(studies)), nrows=len(studies), squeeze=False)[:, 0]
    for ax, (title, finished) in zip(axes, studies.items(), strict=True):
        finished.plot(ax=ax).set_title(title)
    return axes[0]
