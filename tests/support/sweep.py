"""Run a seeded check from the command line, on more seeds than pytest gives it.

python tests/support/sweep.py test_mixtures COUNT [FIRST] [-c CONTROLLER]
"""

import argparse
import collections
import runpy
import sys
import time
from pathlib import Path


def sweep(check, description):
    """Call `check(seed, controller)`, count the words that it returns, and list its failures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("-c", "--controller", help="by default, each problem's own default")
    arguments, started = parser.parse_args(), time.perf_counter()
    counts = collections.Counter(passed=0, infeasible=0, failed=0)
    for seed in range(arguments.first, arguments.first + arguments.count):
        try:
            counts[check(seed, arguments.controller)] += 1
        except Exception as error:
            counts["failed"] += 1
            print(f"seed {seed}: {type(error).__name__}: {str(error)[:300]}", flush=True)
    tally = ", ".join(f"{count} {word}" for word, count in counts.items())
    print(f"{tally}, in {time.perf_counter() - started:.0f} s")
    sys.exit(counts["failed"] > 0)


if __name__ == "__main__":
    tests = {path.stem: path for path in Path(__file__).parents[1].glob("*/test_*.py")}
    del sys.argv[0]
    if not sys.argv or Path(sys.argv[0]).stem not in tests:
        sys.exit(__doc__)
    runpy.run_path(str(tests[Path(sys.argv[0]).stem]), run_name="__main__")
