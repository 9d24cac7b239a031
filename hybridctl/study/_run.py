"""Run each controller on each problem."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import re
import time
from collections.abc import Generator, Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from hybridctl._arrays import check_count
from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files import disk
from hybridctl._loop.result import Status
from hybridctl._loop.simulator import solve
from hybridctl._strategy.compilation import eager_compilation
from hybridctl._strategy.default import default_controller
from hybridctl._strategy.interfaces import Controller, name_of
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, Spec, make_controller, registry
from hybridctl.study._problems import Task, digest_of, tasks_of
from hybridctl.study._rows import Row, append_rows, read_rows, write_rows
from hybridctl.study._summary import Study
from hybridctl.study._workers import finished

# The node limit makes the reference repeat exactly; the time limit is only a backstop.
_REFERENCE: dict[str, Any] = {"gap": 1e-12, "node_limit": 5e6, "time_limit": 120}
_SOLVER_REFERENCE: dict[str, Any] = {"time_limit": 120}  # "miqp" can prove only its own gap
_DIED = "Its worker died, as by a crash in compiled code or a lack of memory."
_PASSING = (_DIED, "PluginError")  # failures of the machine, which a resumed study tries again


class _Entrant(NamedTuple):
    label: str
    controller: Controller
    digest: str


_Job = tuple[Task, list[_Entrant]]


def run(
    controllers: Iterable[Spec | Controller] | Mapping[str, Spec | Controller],
    problems: Iterable[Any] | Mapping[str, Any],
    *,
    path: disk.FileName | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Study:
    """Run each controller on each problem, and measure it against the proven optimum.

    Parameters
    ----------
    controllers : list, or mapping from labels
        Names, mappings ``{"name": ..., **options}`` or instances.
    problems : list, or mapping from labels
        Files, Cases, pairs (problem, x0), or what `family` returns.
    path : path, optional
        A CSV file that gets each row as it is finished. Rows that it already has are not run again,
        unless a dead worker or a missing package failed them.
    workers : int, optional
        The number of processes, by default one a core.
    client : dask.distributed.Client or str, optional
        A Dask cluster to run on instead, or its scheduler's address.
    progress : bool
        Whether to show a progress bar on a terminal.
    """
    from rich.console import Console
    from rich.progress import track

    entrants, tasks = _entrants(controllers), tasks_of(problems)
    if not entrants or not tasks:
        raise ProblemError("A study needs at least one controller and one problem.")
    workers = -1 if workers is None else check_count("workers", workers, 1)
    file = None if path is None else disk.as_path(path)
    known = {row.key: row for row in read_rows(file)} if file else {}
    if file:
        write_rows(file, known.values())
    done = {key for key, row in known.items() if not row.message.startswith(_PASSING)}
    jobs = [(task, [e for e in entrants if _key(task, e) not in done]) for task in tasks]
    jobs = [job for job in jobs if job[1]]
    console = Console(stderr=True)
    hidden = not (progress and console.is_terminal)
    with contextlib.closing(_finished(jobs, workers, client)) as batches:
        for rows in track(
            batches, "study", len(jobs), console=console, transient=True, disable=hidden
        ):
            known |= {row.key: row for row in rows}
            if file:
                append_rows(file, rows)
    ours = [  # a spreadsheet may have respelt the labels
        known.pop(_key(task, entrant))._replace(problem=task.label, controller=entrant.label)
        for task in tasks
        for entrant in entrants
    ]
    if file:
        write_rows(file, [*known.values(), *ours])
    return Study(tuple(ours))


def _key(task: Task, entrant: _Entrant) -> str:
    return "k" + digest_of(repr((task.label, task.digest, entrant.label, entrant.digest)))


def _settings(value: Any, depth: int = 10) -> Any:
    """Describe a strategy by its class and all that it holds, alike in every process."""
    if inspect.isfunction(value):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        value = [value.__code__.co_code, value.__code__.co_consts, value.__defaults__, closure]
    elif hasattr(value, "__dict__") and not isinstance(value, type | ModuleType):
        value = [type(value).__qualname__, vars(value)]
    if depth and isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return {key: _settings(item, depth - 1) for key, item in items}
    return re.sub(r" at 0x\w+", "", repr(value.tolist() if hasattr(value, "tolist") else value))


def label_of(spec: Any) -> str:
    """Return a strategy's name, with the options that were given."""
    if isinstance(spec, Mapping) and "name" in spec:
        options = ", ".join(f"{key}={label_of(x)}" for key, x in spec.items() if key != "name")
        return f"{spec['name']}({options})" if options else str(spec["name"])
    return name_of(spec) if isinstance(spec, Controller) else str(spec)


def _entrants(controllers: Any) -> list[_Entrant]:
    if isinstance(controllers, Mapping) and "name" not in controllers:
        labelled = list(controllers.items())
    else:
        single = isinstance(controllers, str | Mapping | Controller)
        labelled = [(label_of(spec), spec) for spec in ([controllers] if single else controllers)]
    entrants, labels = [], [label for label, _ in labelled]
    for j, (label, spec) in enumerate(labelled):
        controller, repeat = make_controller(spec), labels[:j].count(label)
        label = f"{label} #{repeat + 1}" if repeat else str(label)
        entrants.append(_Entrant(label, controller, digest_of(repr(_settings(controller)))))
    return entrants


def _finished(jobs: list[_Job], workers: int, client: Any) -> Generator[list[Row], None, None]:
    """Yield each problem's rows as they are finished."""
    work = functools.partial(_work, list(registry().scripted.values()))
    fatal = []
    with contextlib.closing(finished(work, jobs, workers, client)) as outcomes:
        for (task, entrants), rows in outcomes:
            if rows is None and len(entrants) > 1:
                fatal += [(task, [entrant]) for entrant in entrants]
            else:
                yield rows or [_failed(task, entrants[0])._replace(message=_DIED)]
    if fatal:  # one at a time, to see whose fault it is
        yield from _finished(fatal, workers, client)


def _failed(task: Task, entrant: _Entrant) -> Row:
    key = _key(task, entrant)
    return Row(task.label, entrant.label, "failed", None, None, None, False, None, 0.0, "", key)


def _work(scripted: list[type], job: _Job) -> list[Row]:
    """Solve one problem with every entrant. `scripted` are the caller's registered classes."""
    eager_compilation.set()
    for cls in scripted:
        registry().add(cls, replace=True)
    (task, entrants), reference, proven = job, None, False
    problem, x0 = task.made()
    try:
        searched = default_controller(problem) == DEFAULT_CONTROLLER
        best = solve(problem, x0, **(_REFERENCE if searched else _SOLVER_REFERENCE))
        reference = best.cost
        proven = best.status is Status.OPTIMAL or (best.gap is not None and best.gap <= 1e-11)
    except HybridctlError as error:
        _pass_on_interrupt(error)
    rows = []
    for entrant in entrants:
        started = time.perf_counter()
        row = _failed(task, entrant)._replace(reference=reference, proven=proven)
        try:
            result = solve(problem, x0, entrant.controller)
            row = row._replace(status=str(result.status), cost=result.cost, gap=result.gap)
            excess, seconds = excess_of(result.cost, reference), result.stats["seconds"]
            rows.append(row._replace(excess=excess, seconds=seconds))
        except Exception as error:
            _pass_on_interrupt(error)
            message = " ".join(f"{type(error).__name__}: {error}".split())[:1000]
            rows.append(row._replace(message=message, seconds=time.perf_counter() - started))
    return rows


def _pass_on_interrupt(error: BaseException | None) -> None:
    """Ctrl-C is no failure of a controller, even where a library has wrapped it in an error."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        error = error.__cause__ or error.__context__


def excess_of(cost: float, reference: float | None) -> float | None:
    """Return a cost's excess over a reference of either sign, as a share of its size."""
    if reference is None:
        return None
    if not reference:
        return math.copysign(math.inf, cost) if cost else 0.0
    return (cost - reference) / abs(reference)
