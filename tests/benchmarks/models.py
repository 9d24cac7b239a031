"""Tasks written as a `Model`, beside the same ones written by hand; and the time to lower them."""

from benchmarks.cases import tasks
from benchmarks.cases.task_programs import BY_HAND
from benchmarks.common import by_highs, listed, ours, table, timed

EXAMPLES = tasks.Wall, tasks.Converter
SLOWER = 1.5  # times the twin's seconds, is still level with it


def _race(task, limit):
    """Return the outcomes of a task's Model, with its lowering, and of its twin."""
    seconds, case = timed(task.model().case)
    own = ours(case.problem, case.x0, limit)
    own = own._replace(seconds=own.seconds + seconds)
    if isinstance(task, EXAMPLES):
        return own, ours(*task.matrices(), limit)
    return own, by_highs(BY_HAND[type(task)](task), limit)


def is_behind(own, twin):
    if own.proven:
        return twin.proven and own.seconds > SLOWER * twin.seconds
    return twin.gap < own.gap


def solves(seeds=3, limit=10):
    rows, behind = [], []
    for make in [*BY_HAND, *EXAMPLES]:
        for seed in range(seeds):
            own, twin = _race(make(seed), limit)
            ratio = f"{own.seconds / twin.seconds:.2g}" if own.proven and twin.proven else "-"
            rows.append([f"`{make.__name__}`", seed, *own.cells(), *twin.cells(), ratio])
            behind += [f"`{make.__name__}` {seed}"] * is_behind(own, twin)
            if not (own.proven or twin.proven):
                break
    header = ["task", "seed", "Model", "cost", "by hand", "cost", "ratio of times"]
    return (
        "The tasks of `tests/benchmarks/cases/tasks.py`: a day in quarter-hours, or ten generators "
        f"for 24 hours. Each side has {limit} s to reach a gap of 1e-4. The Model's time is its "
        "lowering and the default controller's whole call. The other is HiGHS's alone, on the "
        "program of `task_programs.py`; for `Wall` and `Converter` it is ours, on the example's "
        f"matrices. A task's seeds end at the first that neither side proves.\n\n"
        f"{table(header, rows)}\n\n"
        f"Over {SLOWER} times as slow, or with the wider gap: {listed(behind)}."
    )


def _milliseconds(task, repeats):
    """Return the least times to write a task's Model and to lower it."""
    tries = []
    for _ in range(repeats):
        writing, model = timed(task.model)
        tries.append((writing, timed(model.case)[0]))
    return [f"{1e3 * min(seconds):.1f}" for seconds in zip(*tries, strict=True)]


def lowering(repeats=5):
    rows = [
        [f"`{make.__name__}`", *(x for h in (24, 240) for x in _milliseconds(make(0, h), repeats))]
        for make in BY_HAND
    ]
    header = ["task", "write a day", "lower it", "write ten days", "lower them"]
    return (
        f"Milliseconds to write a Model and for its `case()`, the least of {repeats} tries.\n\n"
        f"{table(header, rows)}"
    )
