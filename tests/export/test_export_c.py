"""The exported C as a C programmer meets it: compilers, sanitizers, the linker and a chip.

For a longer sweep of the self-tests: python tests/support/sweep.py test_export_c COUNT FIRST
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import cortex
import enumerator
import hybridctl as hc
import mixtures
from exports import STRICT, check, converter, drawn, program, run
from hybridctl_c._build import compiler


def check_drawn(seed, folder):
    d = drawn(seed)
    if not len(enumerator.sequences(d)):
        return 0
    mpc = {"name": "mpc", "horizon": max(d.N - seed % 2, 1), "node_limit": (None, 20)[seed % 5 < 2]}
    return check(mixtures.build(d)[0], mpc, folder, ("float32", "float64")[seed % 4 == 0])


def test_it_compiles_cleanly_and_passes_its_self_test(tmp_path):
    assert sum(check_drawn(seed, tmp_path) for seed in range(6)) >= 20
    assert check(hc.load("kreiss").problem, "infinite-horizon", tmp_path, "float32") >= 8


def test_a_step_with_only_dead_ends_left_still_breaks_no_rule(tmp_path):
    assert check_drawn(14, tmp_path) >= 4


def test_the_graph_of_a_device_with_few_levels_is_not_read_past_its_end(tmp_path):
    assert check_drawn(42, tmp_path) > 0


def test_a_look_ahead_of_one_step_compiles_cleanly(tmp_path):
    check_drawn(45, tmp_path)


def test_the_self_test_finds_a_wrong_table(tmp_path):
    hc.export(converter(), "mpc", tmp_path, prefix="a")
    source = tmp_path / "a.c"
    source.write_text(source.read_text().replace("{0.98,", "{-0.98,"))
    with pytest.raises(AssertionError, match="FAILED at step"):
        program(tmp_path, "a.c", "a_selftest.c")


MAIN = """
#include <math.h>
#include <stdio.h>
#include "drive.h"
#include "other.h"

int main(void)
{
    static drive_state s;
    static other_state t;
    drive_action a;
    other_action b;
    drive_profiles p = {{{0}}};
    const drive_real states[][2] = {{0, 0}, {NAN, 0}, {0, INFINITY}, {-1e20f, 0}, {2, 0}, {0, 0}};
    const other_real y[OTHER_STATES] = {1, 2};
    drive_reset(&s);
    for (int k = 0; k < 8; k++) {
        p.x_ref[DRIVE_HORIZON][0] = k == 6 ? NAN : 0;
        int status = drive_step(&s, states[k < 6 ? k : 0], k < 6 ? NULL : &p, &a);
        printf("%d %d %g\\n", status, a.mode, (double)a.levels[0]);
    }
    other_reset(&t);
    return other_step(&t, y, NULL, &b) != OTHER_OPTIMAL || b.u[0] == 0;
}
"""


def test_two_exports_link_and_every_status_has_a_legal_action(tmp_path):
    rules = hc.per_device([hc.Switching(min_dwell=2, max_dwell=2)] * 3)
    problem = converter(switching=rules, bounds=hc.Bounds(x_max=1.2))
    hc.export(problem, "mpc", tmp_path, prefix="drive", dtype="float32")
    hc.export(hc.load("kreiss").problem, "mpc", tmp_path, prefix="other")
    (tmp_path / "main.c").write_text(MAIN)
    printed = program(tmp_path, "main.c", "drive.c", "other.c")
    statuses, modes, levels = np.array(printed.split(), int).reshape(-1, 3).T
    assert statuses.tolist() == [0, 3, 3, 3, 2, 0, 3, 0]
    assert len(problem.replace(horizon=8).automaton.walk(modes.tolist())) == 9
    assert levels.tolist() == problem.system.levels[modes, 0].tolist()
    assert levels[4] == -1 or levels[3] == -1  # it pulls the state back, if the rules let it


STEPS = """
#include <stdio.h>
#include "a.h"

int main(void)
{
    static a_state s;
    a_action a;
    const a_real states[] = {%s};
    a_reset(&s);
    for (unsigned k = 0; k < sizeof states / sizeof states[0]; k++) {
        int status = a_step(&s, &states[k], NULL, &a);
        printf("%%d %%d\\n", status, a.mode);
    }
    return 0;
}
"""


def stepped(problem, states, folder, dtype):
    """Return the status and the mode at each of some states of a scalar plant."""
    hc.export(problem, "mpc", folder, prefix="a", dtype=dtype)
    (folder / "main.c").write_text(STEPS % ", ".join(f"(a_real){x}" for x in states))
    return np.array(program(folder, "main.c", "a.c").split(), int).reshape(-1, 2).tolist()


def test_an_overflow_goes_on_with_the_last_plan_under_hard_limits(tmp_path):
    system, x_ref = hc.SwitchedSystem([1, 1], c=[1, -1]), [[0], [1], [0], [1], [0]]
    problem = hc.Problem(system, 4, 1, x_ref=x_ref, bounds=hc.Bounds(x_max=3))
    steps = stepped(problem, [0, -1e20, -1e20, -1e20], tmp_path, "float32")
    assert steps == [[0, 0], [3, 1], [3, 0], [3, 1]]


@pytest.mark.parametrize(("unit", "dtype"), [(1e7, "float32"), (1e20, "float64")])
def test_an_infeasible_step_passes_the_limit_least_in_any_unit(unit, dtype, tmp_path):
    system = hc.SwitchedSystem([1, 1], c=[unit, -unit])
    problem = hc.Problem(system, 4, 1, x_ref=9 * unit, bounds=hc.Bounds(x_max=3 * unit))
    assert stepped(problem, [6 * unit], tmp_path, dtype) == [[2, 1]]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("nm"), reason="reads ELF symbols")
def test_it_has_no_writable_global_and_needs_no_library(tmp_path):
    hc.export(converter(bounds=hc.Bounds(x_max=1.2)), "mpc", tmp_path, prefix="drive")
    flags = ["-O1", "-fno-stack-protector", "-c", "-o", tmp_path / "drive.o"]
    run(*compiler(), *flags, tmp_path / "drive.c")
    symbols = run("nm", tmp_path / "drive.o")
    assert " T drive_step" in symbols
    for *_, kind, name in map(str.split, symbols.splitlines()):
        assert kind in "TtRr" or name in ("memcpy", "memmove", "memset")
        assert name.startswith(("drive_", ".L", "mem"))


def test_only_the_code_that_a_problem_uses_is_written(tmp_path):
    hc.export(converter(), "mpc", tmp_path, prefix="a")
    text = (tmp_path / "a.c").read_text() + (tmp_path / "a.h").read_text()
    assert not re.findall(r"#(?:el)?if .*\bA_", text)
    assert not any(
        word in text for word in ("a_qp", "a_limit", "a_tracking", "lenient", "a_safest")
    )


def test_it_passes_its_self_test_on_a_cortex_m4(tmp_path):
    hc.export(
        converter(), {"name": "mpc", "node_limit": 300}, tmp_path, prefix="a", dtype="float32"
    )
    sources = [tmp_path / "a.c", tmp_path / "a_selftest.c"]
    chip = cortex.Chip(cortex.build(sources, tmp_path / "a.elf", *STRICT))
    assert chip.main() == 0
    stated = re.search(r"about ([\d,]+) bytes on a 32-bit", (tmp_path / "README.md").read_text())
    assert 0 <= int(stated[1].replace(",", "")) - chip.symbols["a_replay.s"]["st_size"] < 32
    assert chip.stack() < 1000


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                print(seed, check_drawn(seed, Path(scratch)), end="; ", flush=True)
            except Exception as error:
                print(f"\nseed {seed}: {type(error).__name__}: {str(error)[:1200]}")
