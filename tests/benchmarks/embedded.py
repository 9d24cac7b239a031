"""The exported C: its time a step, what float32 and a node limit lose, and its size on a chip."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cortex
import exports
import hybridctl as hc
from benchmarks.cases import published
from benchmarks.common import table
from hybridctl.kit import sources

HERE = Path(__file__).parent
CC = ["cc"] if shutil.which("cc") else [sys.executable, "-m", "ziglang", "cc"]
STEPS = 2400  # three periods of the drive
CAPS = (100, 300)


def _array(ctype, name, values):
    values = np.asarray(values, float)
    body = str(values.tolist()).replace("[", "{").replace("]", "}")
    return f"static const {ctype} {name}{''.join(f'[{x}]' for x in values.shape)} = {body};\n"


def _write_sphere(problem, N, folder, dtype):
    """Condense the drive's cost into |V U - centre|², and write the decoder's header."""
    system, (n, phases) = problem.system, (problem.system.n_states, 3)
    B, weights = np.array([x.effect for x in system.devices]).T, np.diag(problem.Q[0, 0]) / 2
    outputs, switch = np.flatnonzero(weights), problem.tracks[0].cost[0, 1]
    powers = [np.linalg.matrix_power(system.A[0], k)[outputs] for k in range(N + 1)]
    forced = np.block([[(k >= j) * powers[abs(k - j)] @ B for j in range(N)] for k in range(N)])
    change = np.eye(phases * N) - np.eye(phases * N, k=-phases)
    weighted = forced.T * np.tile(weights[outputs], N)
    H = weighted @ forced + switch * change.T @ change
    V = np.linalg.cholesky(H[::-1, ::-1]).T[::-1, ::-1]
    from_reference = np.linalg.solve(V.T, weighted)
    tables = {
        "V": V,
        "inverse": 1 / V.diagonal(),
        "from_reference": from_reference.T,
        "from_state": -(from_reference @ np.vstack(powers[1:])).T,
        "from_last": np.linalg.solve(V.T, switch * change.T[:, :phases]).T,
        "references": sources(problem).profiles["x_ref"][:, outputs].ravel(),
    }
    sizes = {
        "STATES": n,
        "PHASES": phases,
        "HORIZON": N,
        "OUTPUTS": len(outputs),
        "SIZE": phases * N,
    }
    (folder / "sphere.h").write_text(
        "".join(f"#define {name} {value}\n" for name, value in sizes.items())
        + f"typedef {'float' if dtype == 'float32' else 'double'} sphere_real;\n"
        + "typedef struct { long time; int plan[PHASES + SIZE]; } sphere_state;\n"
        + "typedef struct { int mode; long nodes; } sphere_action;\n"
        + "void sphere_reset(sphere_state *);\n"
        + "int sphere_step(sphere_state *, const sphere_real *, const void *, sphere_action *);\n"
        + "".join(_array("sphere_real", *item) for item in tables.items())
    )
    return HERE / "c" / "sphere.c"


def _write_export(problem, N, folder, dtype, node_limit=None):
    controller = {"name": "mpc", "horizon": N, "node_limit": node_limit}
    hc.export(problem, controller, folder, prefix="drive", dtype=dtype)
    return folder / "drive.c"


def _write_loop(problem, x0, folder, name, steps, runs=1):
    (folder / "loop.h").write_text(
        f'#include "{name}.h"\n#define NAMED(x) {name}_##x\n#define LENGTH {len(x0)}\n'
        f"#define STEPS {steps}\n#define RUNS {runs}\n"
        + _array("double", "x0", x0)
        + _array("double", "A", problem.system.A[0])
        + _array("double", "c", problem.system.c)
    )


def _run(problem, x0, source, folder, steps=STEPS, runs=15):
    """Return the closed loop's cost, and the nodes and microseconds of each step."""
    _write_loop(problem, x0, folder, source.stem, steps, runs)
    command = [*CC, "-std=c99", "-O3", f"-I{folder}", HERE / "c" / "loop.c", source]
    subprocess.run([*command, "-o", folder / "loop"], check=True)
    printed = subprocess.run([folder / "loop"], check=True, capture_output=True, text=True).stdout
    modes, nodes, nanoseconds = np.array(printed.split(), np.int64).reshape(-1, 3).T
    states = [x0]
    for mode in modes:
        states.append(problem.system.A[mode] @ states[-1] + problem.system.c[mode])
    return problem.cost(np.array(states), np.zeros((steps, 0)), modes), nodes, nanoseconds / 1e3


def _times(micros):
    return [f"{x:,.2f}" for x in (np.median(micros), np.percentile(micros, 99), micros.max())]


def steady(horizons=(5, 10), steps=STEPS):
    """The drive in steady state, beside a sphere decoder that is written for it, at -O3."""
    (problem, x0), rows = published.drive(), []
    with tempfile.TemporaryDirectory() as name:
        for N in horizons:
            for dtype in ("float32", "float64"):
                for label, write in (("export", _write_export), ("sphere decoder", _write_sphere)):
                    source = write(problem, N, Path(name), dtype)
                    cost, _, micros = _run(problem, x0, source, Path(name), steps)
                    rows.append([N, dtype, label, *_times(micros), f"{cost:.4f}"])
    header = ["N", "Type", "Controller", "Median (µs)", "99% (µs)", "Most (µs)", "Cost"]
    return table(header, rows)


def _transients():
    problem, x0 = published.drive()
    x_ref = np.array(sources(problem).profiles["x_ref"])
    x_ref[200:500] *= 0.2
    return {"from rest": (problem, 0 * x0), "reference steps": (problem.replace(x_ref=x_ref), x0)}


def transients(caps=CAPS, steps=800):
    """At N = 5 in float32: from rest, and with the reference stepped to a fifth and back."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for label, (problem, x0) in _transients().items():
            source = _write_sphere(problem, 5, folder, "float32")
            runs = {"sphere decoder": _run(problem, x0, source, folder, steps, 5)}
            for cap in (None, *caps):
                source = _write_export(problem, 5, folder, "float32", cap)
                runs[f"`node_limit={cap}`"] = _run(problem, x0, source, folder, steps)
            least = runs["`node_limit=None`"][0]
            for controller, (cost, nodes, micros) in runs.items():
                lost = f"{cost / least - 1:+.2%}"
                rows.append([label, controller, *_times(micros), f"{nodes.max():,}", lost])
    header = ["Run", "Controller", "Median (µs)", "99% (µs)", "Most (µs)", "Most nodes", "Cost"]
    return table(header, rows)


def precision(steps=800):
    """The closed-loop cost of the export in the Simulator, beside that of "mpc"."""
    converter, kreiss, rows = hc.load("converter"), hc.load("kreiss"), []
    runs = {
        "drive": (*published.drive(), 5, steps),
        "converter": (converter.problem, converter.x0, 10, min(steps, 200)),
        "kreiss": (kreiss.problem, kreiss.x0, 15, min(steps, 30)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (problem, x0, N, count) in runs.items():
            mpc, loop = {"name": "mpc", "horizon": N}, hc.Simulator(problem)
            least = loop.run(mpc, x0, steps=count).cost
            rows.append([f"`{name}`", N, count, f"{least:.6g}"])
            for dtype in ("float64", "float32"):
                hc.export(problem, mpc, folder, dtype=dtype)
                cost = loop.run({"name": "compiled", "folder": folder}, x0, steps=count).cost
                rows[-1].append(f"{cost / least - 1:+.1e}")
    return table(["Problem", "N", "Steps", "Cost of `mpc`", "float64", "float32"], rows)


def chip(cap=CAPS[1], steps=100):
    """The drive at N = 5 in float32 on an emulated Cortex-M4."""
    (problem, x0), rows = published.drive(), []
    own = 4 * sources(problem).profiles["x_ref"].size
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = _write_export(problem, 5, folder, "float32", cap)
        test = cortex.build([source, folder / "drive_selftest.c"], folder / "test.elf")
        passed = "passes" if cortex.Chip(test).main() == 0 else "FAILS"
        for label, start in (("steady", x0), ("from rest", 0 * x0)):
            _write_loop(problem, start, folder, "drive", steps)
            program = cortex.build([source, HERE / "c" / "chip.c"], folder / "a.elf", f"-I{folder}")
            core = cortex.Chip(program)
            counts = core.count("drive_step")
            assert core.main() == 0
            sizes = (core.flash - own, own, core.ram, core.stack(), np.median(counts), max(counts))
            rows.append([label, passed, *(f"{x:,.0f}" for x in sizes)])
    header = ["Run", "Self-test", "Flash (bytes)", "and for `x_ref`", "RAM", "Stack"]
    return table([*header, "Median instructions", "Most"], rows)


def inverter(steps=400):
    """An inverter with an LCL filter at N = 5 in float32, from its outputs and with a delay."""
    turn = 2 * np.pi * np.arange(400) / 400
    buses = {"fixed": None} | {f"measured, ±{x:.0%}": 1 + x * np.sin(2 * turn) for x in (0.02, 0.1)}
    rows, wiring = [], {"estimator": exports.OBSERVER, "delay": 1}
    with tempfile.TemporaryDirectory() as folder:
        for label, bus in buses.items():
            problem, x0 = exports.inverter(bus)
            hc.export(problem, "mpc", folder, dtype="float32", **wiring)
            loop = hc.Simulator(problem, noise=lambda _, rng: rng.normal(0, 0.01, 4), **wiring)
            c, python = (
                loop.run(controller, x0, steps=steps, rng=0)
                for controller in ({"name": "compiled", "folder": folder}, "mpc")
            )
            nodes = (f"{f(c.stats['step_nodes']):,.0f}" for f in (np.median, np.mean, np.max))
            rows.append([label, *nodes, f"{c.cost / python.cost - 1:+.1e}"])
    return table(["Bus voltage", "Median nodes", "Mean", "Most", "Cost beside `mpc`"], rows)


def report():
    return "\n\n".join(
        f"{x.__doc__}\n\n{x()}" for x in (steady, transients, precision, chip, inverter)
    )
