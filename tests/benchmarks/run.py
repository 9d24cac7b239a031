"""Measure everything, or the sections that are named, and write it into docs/performance.md."""

import argparse
import re
import time
import traceback
from pathlib import Path

import drives
import embedded
import forms
import grids
import hard
import horizons
import limits
import loops
import losses
import service
import speed
import tables
from common import machine, warm_up

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
HEAD = """# Performance

This command measures every figure here, and takes about half an hour:

```text
python tests/benchmarks/run.py --cases FOLDER --release CHECKOUT
```

Words from the titles run only those sections. `FOLDER` holds JSON problem files, and more in its
folder `field`; [methods](methods.md#benchmark-plants) has their sources. `CHECKOUT` is the last
release. Gurobi is timed only where `gurobipy` is installed, under its size-limited licence. Times
on a shared virtual machine vary by up to a factor of two from minute to minute, so each section
times its peers beside us.

Machine: {}.
"""


def _captioned(cases, *measures):
    return "\n\n".join(f"{measure.__doc__}\n\n{measure(cases)}" for measure in measures)


def sections(cases, release):
    races = {}

    def published():
        return f"{hard.cases(cases, races)}\n\n{hard.sampled(races)}\n\n{picture()}"

    def picture():
        return hard.picture(races, PAGE.with_name("proven.png"))

    return {
        "Heat pumps, reservoirs and therapies": lambda: horizons.cases(cases),
        "Generated houses": horizons.houses,
        "Long quadratic horizons": grids.quadratic,
        "Piecewise-affine plants": lambda: f"{limits.piecewise(cases)}\n\n{limits.walls(cases)}",
        "Saturated inputs": lambda: "\n\n".join(
            [limits.saturated(), limits.pricing(), limits.beside_daqp()]
        ),
        "Prices against a far target": losses.priced,
        "Time limits": limits.deadlines,
        "The default controller on every field case": lambda: forms.defaults(cases),
        "Linear programs by hand": lambda: forms.beside_hand_written(cases),
        "Converters and drives": lambda: f"{drives.inverter(cases)}\n\n{drives.drive(cases)}",
        "Exported C": lambda: _captioned(
            cases, embedded.steady, embedded.transients, embedded.precision, embedded.chip
        ),
        "In a service": lambda: service.loops(cases),
        "Receding horizon": lambda: loops.mpc(cases),
        "The paper's problems": lambda: speed.beside_peers() + speed.beside_release(release),
        "Large problems": lambda: f"{speed.large()}\n\n{speed.horizons()}",
        "Published and finely sampled plants": published,
        "Laws for every state": loops.laws,
        "Accuracy of the heuristics": loops.papers_tables,
        "Studies": loops.studies,
        "Loading tables": tables.loading,
        "Start-up": lambda: speed.start_up(release),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="words from the titles of the sections to run")
    parser.add_argument("--cases", help="a folder of JSON problem files")
    parser.add_argument("--release", help="a checkout of the last release")
    arguments = parser.parse_args()
    measures = sections(arguments.cases, arguments.release)
    texts = dict(
        re.findall(r"^## (.*?)\n\n(.*?)\n*(?=^## |\Z)", PAGE.read_text("utf-8"), re.S | re.M)
    )
    warm_up()
    for title, measure in measures.items():
        if any(word.lower() in title.lower() for word in arguments.sections or [""]):
            started, _ = time.perf_counter(), texts.pop(title, None)
            try:
                texts[title] = measure()
            except Exception:  # the other sections are still worth having
                traceback.print_exc()
            print(
                f"## {title} ({time.perf_counter() - started:.0f} s)\n\n{texts.get(title)}\n",
                flush=True,
            )
            parts = [f"## {name}\n\n{texts[name]}\n" for name in measures if name in texts]
            PAGE.write_text("\n".join([HEAD.format(machine()), *parts]), encoding="utf-8")


if __name__ == "__main__":
    main()
