"""Measure everything, or the sections that are named, and write it into docs/performance.md."""

# ruff: noqa: E402
import argparse
import contextlib
import os
import re
import subprocess
import sys
import time
import traceback
from pathlib import Path

TESTS = Path(__file__).parents[1]
sys.path[:1] = [str(TESTS), str(TESTS / "support")]
os.environ["HYBRIDCTL_COMPILE"] = "always"  # or a new process would interpret its first solves

import hybridctl as hc
from benchmarks import (
    coefficients,
    drives,
    embedded,
    embedded_qp,
    guarantees,
    hard,
    horizons,
    limits,
    loops,
    models,
    portfolio,
    releases,
    sensors,
    service,
    speed,
    stages,
    tables,
)
from benchmarks.cases import everyday
from benchmarks.common import machine, prepare

PAGE = TESTS.parent / "docs" / "performance.md"
HEAD = """# Performance

This command measures these figures from the repository alone, on two cores in about 20 minutes:

```text
python tests/benchmarks/run.py
```

- Words from the titles run only those sections.
- `--cases FOLDER` runs the everyday section on a folder's problem files. Its `expected.json` has an
  entry for each `NAME.json`, which may hold a known `cost`, and as `big` the peers' two bounds on
  abs(x) and abs(u).
- `--alone` runs the everyday section without the peers.
- `--print` leaves this page as it is, as `--cases` and `--alone` also do.

The plants are in `tests/benchmarks/cases/`, with their sources. SCIP and Gurobi are timed only
where `pyscipopt` and `gurobipy` are installed, Gurobi under its size-limited licence. Times on a
shared virtual machine vary by up to a factor of two from minute to minute, so each section runs
its peers in turns with us.

Machine: {}.
"""
EVERYDAY = "Everyday problems"


def sections(cases, peers):
    """Return, by title, the functions that each measure a part of a section and describe it."""
    return {
        EVERYDAY: [lambda: portfolio.problems(cases, peers)],
        "Models": [models.solves, models.lowering],
        "Many devices": [lambda: portfolio.many_units(peers=peers), portfolio.many_pumps],
        "Long horizons": [portfolio.long_horizons],
        "Time limits": [portfolio.deadlines, limits.deadlines],
        "Heat pumps, reservoirs and therapies": [horizons.cases],
        "Generated houses": [horizons.houses],
        "Piecewise-affine plants": [limits.piecewise, limits.walls],
        "Saturated inputs": [limits.saturated, limits.pricing, limits.beside_daqp],
        "Converters and drives": [drives.drive, drives.converter],
        "Exported C": [embedded.report, embedded_qp.report],
        "In a service": [service.loop],
        "Coefficients that move": [coefficients.beside_highs],
        "From sensors": [sensors.cost, sensors.wrong_model, sensors.service],
        "The paper's problems": [speed.beside_peers],
        "Large problems": [speed.large, speed.horizons],
        "Published and finely sampled plants": [hard.cases, hard.sampled],
        "What each stage gains": [stages.gains],
        "Laws for every state": [loops.laws],
        "Guarantees": [guarantees.growth, guarantees.cycles],
        "Accuracy of the heuristics": [loops.papers_tables],
        "Studies": [loops.studies],
        "Loading tables": [tables.loading],
        "Start-up": [releases.start_up],
    }


def warm_up():
    """Fill the cache, and load the compiled code and the libraries that solves import late."""
    subprocess.run([sys.executable, "-m", "hybridctl", "compile"], check=True, capture_output=True)
    for make in everyday.KINDS:
        problem, x0 = make(0)
        prepare(problem)
        with contextlib.suppress(hc.SolverError):
            hc.solve(problem, x0, time_limit=0.3)


def measure(parts):
    """Yield the text of each part. If one fails, the others are still worth having."""
    for part in parts:
        try:
            yield part()
        except Exception:
            traceback.print_exc()
            yield None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="words from the titles of the sections to run")
    parser.add_argument("--release", help="only print times beside a commit or a checkout")
    parser.add_argument("--cases", help="a folder of problem files, with an expected.json")
    parser.add_argument("--alone", action="store_true", help="the everyday section, with no peers")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    arguments, begun, failed = parser.parse_args(), time.perf_counter(), []
    if arguments.release:
        print(releases.beside(arguments.release), end="\n\n", flush=True)
        print(releases.start_up(arguments.release))
        return
    measures = sections(arguments.cases, not arguments.alone)
    special = arguments.cases or arguments.alone
    chosen = [EVERYDAY] if special else list(measures)
    if arguments.sections:
        found = {x: [t for t in measures if x.lower() in t.lower()] for x in arguments.sections}
        if unknown := [word for word, titles in found.items() if not titles]:
            parser.error(f"no title has {unknown[0]!r}. They are: {'; '.join(measures)}")
        chosen = [title for title in measures if any(title in x for x in found.values())]
    if arguments.cases and not Path(arguments.cases, "expected.json").exists():
        parser.error(f"{arguments.cases} has no expected.json")
    pattern = r"^## (.*?)\n\n(.*?)\n*(?=^## |\Z)"
    texts = dict(re.findall(pattern, PAGE.read_text("utf-8"), re.S | re.M))
    warm_up()
    for title in chosen:
        started = time.perf_counter()
        parts = list(measure(measures[title]))
        failed += [title] * (None in parts)
        texts[title] = "\n\n".join(filter(None, parts))
        print(f"## {title} ({time.perf_counter() - started:.0f} s)\n\n{texts[title]}\n", flush=True)
        if not (special or arguments.print):
            page = [f"## {name}\n\n{texts[name]}\n" for name in measures if texts.get(name)]
            PAGE.write_text("\n".join([HEAD.format(machine()), *page]), encoding="utf-8")
    print(f"{(time.perf_counter() - begun) / 60:.1f} minutes in all.")
    sys.exit(f"Failed: {'; '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
