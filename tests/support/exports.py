"""Problems to export, and strict builds of the exported C."""

import re
import subprocess
import sys

import numpy as np

import hybridctl as hc
import mixtures
from hybridctl_c._build import compiler

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wdouble-promotion", "-Werror"]
ZIG = [sys.executable, "-m", "ziglang", "cc"]


def run(*command):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def program(folder, *sources):
    """Build and run, under the sanitizers that the compiler has."""
    checks = "undefined" if compiler() == ZIG else "address,undefined"
    flags = ["-std=c99", *STRICT, f"-fsanitize={checks}", "-fno-sanitize-recover=all"]
    run(*compiler(), *flags, *(folder / x for x in sources), "-o", folder / "program")
    return run(folder / "program")


def check(problem, controller, folder, dtype):
    hc.export(problem, controller, folder, prefix="H", dtype=dtype)
    for source in ("H.c", "H_selftest.c"):
        build = [*STRICT, "-c", "-o", folder / "H.o"]
        run(*ZIG, "-x", "c++", "-std=c++11", *build, folder / source)
        run(*compiler(), "-std=c99", "-O2", *build, folder / source)
    return int(re.search(r"(\d+) of them", program(folder, "H.c", "H_selftest.c"))[1])


LIMITS = mixtures.ROWS | {"singular R"}


def drawn(seed):
    """A third have inputs, and a third share their matrices as a converter does."""
    if seed % 3 == 0:
        return mixtures.draw(seed, inputs=True, without=LIMITS, share=0.45)
    d = mixtures.draw(seed, inputs=False, share=0.45)
    if seed % 3 == 1:
        d.A, d.H, d.E = d.A[:1], d.H[:1, :1], d.E if d.E is None else d.E[:1]
        d.c = d.c[:1] if d.devices else np.random.default_rng(seed).normal(0, 0.5, (d.q, d.n))
    return d


def converter(N=5, rows=60, switch=0.03, **changes):
    """Three three-level phases drive a current round a circle."""
    angles = 2 * np.pi / 3 * np.arange(3)
    effects = 0.05 * np.c_[np.cos(angles), np.sin(angles)]
    devices = [hc.Device(f"phase {j}", effect, (-1, 0, 1)) for j, effect in enumerate(effects)]
    jumps, turn = np.subtract.outer(range(3), range(3)), 0.05 * np.arange(rows)
    problem = hc.Problem(
        hc.SwitchedSystem(0.98 * np.eye(2), devices=devices),
        N,
        2,
        x_ref=np.c_[np.cos(turn), np.sin(turn)],
        switch_cost=hc.per_device([switch * jumps**2] * 3),
        switching=hc.per_device([hc.Switching(initial_mode=1, allowed=abs(jumps) < 2)] * 3),
    )
    return problem.replace(**changes)
