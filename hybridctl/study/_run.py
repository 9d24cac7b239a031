"""Run each controller on each problem."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Generator, Iterable, Mapping
from typing import Any

from hybridctl._arrays import Array, check_count
from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files import disk
from hybridctl._loop.plant import Signal
from hybridctl._loop.result import Result, Status
from hybridctl._loop.simulator import Simulator, solve
from hybridctl._loop.stepper import read_delay
from hybridctl._problem.problem import Problem
from hybridctl._strategy.compilation import eager_compilation
from hybridctl._strategy.default import default_controller
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller
from hybridctl._strategy.registry import (
    DEFAULT_CONTROLLER,
    Spec,
    registry,
)
from hybridctl.study._entrants import Entrant, entrants_of, settings_of
from hybridctl.study._loops import Loop
from hybridctl.study._problems import Task, digest_of, tasks_of
from hybridctl.study._rows import BROKE, Row, append_rows, read_rows, write_rows
from hybridctl.study._summary import Study
from hybridctl.study._workers import finished

# The node limit makes the reference repeat exactly; the time limit is only a backstop.
_REFERENCE: dict[str, Any] = {"gap": 1e-12, "node_limit": 5e6, "time_limit": 120}
_SOLVER_REFERENCE: dict[str, Any] = {"time_limit": 120}  # "miqp" can prove only its own gap
_DIED = "Its worker died, as by a crash in compiled code or a lack of memory."
_PASSING = (_DIED, "PluginError")  # failures of the machine, which a resumed study tries again


_Job = tuple[Task, list[Entrant]]


def run(
    controllers: Iterable[Spec | Controller] | Mapping[str, Spec | Controller],
    problems: Iterable[Any] | Mapping[str, Any],
    *,
    path: disk.FileName | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    noise: Signal | None = None,
    disturbance: Signal | None = None,
    estimator: Spec | Estimator | Iterable[Any] | None = None,
    delay: int = 0,
    steps: int | None = None,
    seeds: int | Iterable[int] | None = None,
) -> Study:
    """Run each controller on each problem, and measure it against the proven optimum.

    With any of the arguments from `noise` on, it is a study of loops. All controllers then meet
    the same draws, and each run is measured against the best one on those draws.

    Parameters
    ----------
    controllers : list, or mapping from labels
        Names, mappings ``{"name": ..., **options}`` or instances.
    problems : list, or mapping from labels
        Files, Cases, Models, pairs (problem, x0), or what `family` returns.
    path : path, optional
        A CSV file that gets each row as it is finished. Rows that it already has are not run again,
        unless a dead worker or a missing package failed them.
    workers : int, optional
        The number of processes, by default one a core.
    client : dask.distributed.Client or str, optional
        A Dask cluster to run on instead, or its scheduler's address.
    progress : bool
        Whether to show a progress bar on a terminal.
    noise, disturbance, delay : optional
        As for `Simulator`. A function of (k, rng) is drawn from in this process, before the runs.
    estimator : str, mapping or Estimator, optional
        Or several, as `controllers` are given. Each controller then runs with each of them.
    steps : int, optional
        The length of each run, by default its problem's horizon.
    seeds : int or iterable of int, optional
        A count, which stands for the seeds from 0 on, or the seeds. Each gives one run of each
        problem, as the `rng` of `Simulator.run` does. By default there is the seed 0 alone.
    """
    from rich.console import Console
    from rich.progress import track

    entrants, tasks = entrants_of(controllers, estimator), tasks_of(problems)
    if not entrants or not tasks:
        raise ProblemError("A study needs at least one controller and one problem.")
    steps = None if steps is None else check_count("steps", steps, 1)
    loop = Loop(noise, disturbance, read_delay(delay), steps)
    given = noise, disturbance, estimator, steps, seeds
    if loops := bool(loop.delay) or any(x is not None for x in given):
        runs = loop.runs([task.horizon for task in tasks], seeds)
        tasks = [_in_loop(tasks[j], suffix, drawn) for j, suffix, drawn in runs]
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
    if loops:
        draws = (ours[j : j + len(entrants)] for j in range(0, len(ours), len(entrants)))
        ours = [row for rows in draws for row in _against_the_best(rows)]
    if file:
        write_rows(file, [*known.values(), *ours])
    return Study(tuple(ours), loops)


def _in_loop(task: Task, suffix: str, loop: Loop) -> Task:
    digest = digest_of(repr((task.digest, settings_of(loop))))
    return Task(task.label + suffix, task.source, digest, loop)


def _against_the_best(rows: list[Row]) -> list[Row]:
    """Measure the runs on one draw against the cheapest, among those within the limits if any."""
    finished = [(row.message.startswith(BROKE), row.cost) for row in rows if row.cost is not None]
    best = min(finished)[1] if finished else None
    return [
        row._replace(reference=best, excess=None if row.cost is None else excess_of(row.cost, best))
        for row in rows
    ]


def _key(task: Task, entrant: Entrant) -> str:
    return "k" + digest_of(repr((task.label, task.digest, entrant.label, entrant.digest)))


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


def _failed(task: Task, entrant: Entrant) -> Row:
    key = _key(task, entrant)
    return Row(task.label, entrant.label, "failed", None, None, None, False, None, 0.0, "", key)


def _work(scripted: list[type], job: _Job) -> list[Row]:
    """Solve one problem with every entrant. `scripted` are the caller's registered classes."""
    eager_compilation.set()
    for cls in scripted:
        registry().add(cls, replace=True)
    task, entrants = job
    problem, x0 = task.made()
    reference, proven = (None, False) if task.loop else _optimum(problem, x0)
    rows = []
    for entrant in entrants:
        started = time.perf_counter()
        row = _failed(task, entrant)._replace(reference=reference, proven=proven)
        try:
            result = _result(problem, x0, entrant, task.loop)
            if task.loop and (broken := len(result.violations)):
                row = row._replace(message=f"{BROKE} at {broken} of {len(result.modes)} steps.")
            row = row._replace(status=str(result.status), cost=result.cost, gap=result.gap)
            excess, seconds = excess_of(result.cost, reference), result.stats["seconds"]
            rows.append(row._replace(excess=excess, seconds=seconds))
        except Exception as error:
            _pass_on_interrupt(error)
            message = " ".join(f"{type(error).__name__}: {error}".split())[:1000]
            rows.append(row._replace(message=message, seconds=time.perf_counter() - started))
    return rows


def _optimum(problem: Problem, x0: Array) -> tuple[float | None, bool]:
    """Return the best cost that the default controller finds, and whether it is proven."""
    try:
        searched = default_controller(problem) == DEFAULT_CONTROLLER
        best = solve(problem, x0, **(_REFERENCE if searched else _SOLVER_REFERENCE))
    except HybridctlError as error:
        _pass_on_interrupt(error)
        return None, False
    return best.cost, best.status is Status.OPTIMAL or (best.gap is not None and best.gap <= 1e-11)


def _result(problem: Problem, x0: Array, entrant: Entrant, loop: Loop | None) -> Result:
    if loop is None:
        return solve(problem, x0, entrant.controller)
    noise, disturbance, delay, steps = loop
    simulator = Simulator(
        problem, noise=noise, disturbance=disturbance, estimator=entrant.estimator, delay=delay
    )
    return simulator.run(entrant.controller, x0, steps=steps)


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
