"""This checkout beside its releases, in turns, and the time to a first answer."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import table, timed
from benchmarks.versions import ROOT, Process, checkout, environment

EXAMPLES = ("heat_pump", "kreiss", "wall", "drugs", "network", "converter", "actuators")


def _median_solve(pairs, gap):
    return f"median([solve(pair, gap={gap})[0] for pair in {pairs}])"


def _median_step(pair, N):
    loop = (
        f"hc.Simulator((pair := {pair})[0]).run(dict(name='mpc', horizon={N}), pair[1], steps=800)"
    )
    return f"median({loop}.stats['step_seconds'])"


PAPER = {
    f"`paper` {sizes}": _median_solve(f"(families.paper(*{sizes}, s) for s in range(100))", 1e-6)
    for sizes in ((2, 2, 15), (3, 3, 10))
}
OTHERS = {
    "`heat_pump_band`": _median_solve("[published.heat_pump_band()]", 1e-4),
    "`reservoir`": _median_solve("[published.reservoir()]", 1e-4),
    "eight houses": _median_solve("map(houses.house, range(8))", 1e-4),
    **{
        f"`{name}`": _median_solve(f"[published.{name}()]", 1e-6)
        for name in ("rotation", "soft_wall", "two_walls", "gears_by_speed", "drugs_total")
    },
    "`converter`": _median_solve("[converters.boost(50)]", 1e-6),
    "a step of `mpc` on `drive`": _median_step("published.drive()", 5),
}


def _in_turns(measures, release, turns):
    rows = []
    with Process() as now, Process(checkout(release)) as then:
        with ThreadPoolExecutor() as pool:  # each compiles what it needs
            list(pool.map(lambda ask: list(map(ask, measures.values())), (now, then)))
        for name, measure in measures.items():
            new, old = 1e3 * np.median(
                [(now(measure), then(measure)) for _ in range(turns)], axis=0
            )
            rows.append([name, f"{new:.3g} ms", f"{old:.3g} ms", f"{new / old:.2f}"])
    return table(["problem", "this version", release, "ratio"], rows)


def beside(release, measures=PAPER | OTHERS, turns=3):
    return (
        f"The whole call with compiled code loaded, as the median of {turns} turns of two "
        "processes. The gap is 1e-4 for the pumps and the houses, and otherwise 1e-6. A row of "
        f"several problems has their median.\n\n{_in_turns(measures, release, turns)}"
    )


def _cold(folder, *arguments):
    """Return the seconds of a whole Python process whose cache of compiled code is empty."""
    with tempfile.TemporaryDirectory() as cache:
        variables = environment(folder, NUMBA_CACHE_DIR=cache, HYBRIDCTL_COMPILE="auto")
        options = {"env": variables, "cwd": cache, "capture_output": True, "check": True}
        return timed(subprocess.run, [sys.executable, *arguments], **options)[0]


def start_up(release=None, names=EXAMPLES):
    folders = {"time": ROOT} | ({release: checkout(release)} if release else {})
    commands = {"`import hybridctl`": ["-c", "import hybridctl"]}
    commands |= {f"`hybridctl solve {x}`": ["-m", "hybridctl", "solve", x] for x in names}
    for folder in folders.values():  # Python's own cache of bytecode
        _cold(folder, "-m", "hybridctl", "--help")
    rows = [
        [label, *(f"{_cold(folder, *command):.2f} s" for folder in folders.values())]
        for label, command in commands.items()
    ]
    return "The whole process, once, with an empty cache of compiled code.\n\n" + table(
        ["command", *folders], rows
    )
