"""Measure everything and write docs/performance.md, or print only the sections that are named."""

import argparse
from pathlib import Path

import hard
import loops
import speed
from common import machine, warm_up

DOCS = Path(__file__).parents[2] / "docs"
HEAD = """# Performance

Every figure here comes from one run of this command, which takes about 20 minutes:

```text
python tests/benchmarks/run.py --cases FOLDER
```

`FOLDER` holds JSON problem files; without it, the shipped examples stand in. Gurobi is timed only
where `gurobipy` is installed. Times on a shared virtual machine vary by up to a factor of two from
minute to minute, so peers are timed in turns with us.

Machine: {}.
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="words from the titles of the sections to run")
    parser.add_argument("--cases", help="a folder of JSON problem files")
    arguments, races = parser.parse_args(), {}
    sections = {
        "The paper's problems": speed.beside_peers,
        "Large problems": speed.large,
        "Long horizons": speed.horizons,
        "Published plants": lambda: hard.cases(arguments.cases, races),
        "Finely sampled plants": lambda: hard.sampled(races),
        "Proofs against time": lambda: hard.picture(races, DOCS / "proven.png"),
        "Receding horizon": lambda: loops.mpc(arguments.cases),
        "Laws for every state": loops.laws,
        "Accuracy of the heuristics": loops.papers_tables,
        "Studies": loops.studies,
        "Start-up": speed.start_up,
    }
    warm_up()
    page = [HEAD.format(machine())]
    for title, measure in sections.items():
        if any(word.lower() in title.lower() for word in arguments.sections or [""]):
            page.append(f"## {title}\n\n{measure()}\n")
            print(page[-1], flush=True)
    if not arguments.sections:
        (DOCS / "performance.md").write_text("\n".join(page), encoding="utf-8")


if __name__ == "__main__":
    main()
