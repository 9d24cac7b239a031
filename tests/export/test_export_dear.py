"""Exports in which a violation or a dear price stands beside ordinary costs.

For a longer sweep: python tests/support/sweep.py test_export_dear COUNT FIRST
"""

import itertools
import re
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import hybridctl as hc
from exports import check, converter, program

LOOP = """
#include <stdio.h>
#include "a.h"

int main(void)
{
    static a_state s;
    a_action a;
    a_real x[2] = {(a_real)1.5, 0};
    int status = 0;
    a_reset(&s);
    for (int k = 0; k < 30; k++) {
        status = a_step(&s, x, NULL, &a);
        x[0] *= (a_real)0.99;
        x[1] = (a_real)0.9 * x[1] + a.levels[0];
    }
    printf("%d %.6f\\n", status, (double)x[1]);
    return 0;
}
"""


def stuck(**bounds):
    """No mode moves x[0], which starts past its limit. The device steers x[1]."""
    system = hc.SwitchedSystem(np.diag([0.99, 0.9]), devices=[hc.Device("d", [0, 1], (-1, 0, 1))])
    bounds = hc.Bounds(**{"x_max": [1, None]} | bounds)
    return hc.Problem(system, 3, [0, 1], x_ref=[0, 2], bounds=bounds)


@pytest.mark.parametrize(
    ("bounds", "dtype"),
    [
        ({}, "float64"),
        ({"soft": 1e9}, "float32"),
        ({"soft": 1e20}, "float64"),
        ({"x_max": [1, 1e20], "x_min": -1e300}, "float32"),
    ],
    ids=["hard", "dear", "dearer", "far"],
)
def test_tracking_goes_on_while_a_limit_cannot_be_met(bounds, dtype, tmp_path):
    free = hc.Simulator(stuck(x_max=None)).run("mpc", [1.5, 0], steps=30).states[-1, 1]
    hc.export(stuck(**bounds), "mpc", tmp_path, prefix="a", dtype=dtype)
    (tmp_path / "main.c").write_text(LOOP)
    status, x = map(float, program(tmp_path, "main.c", "a.c").split())
    assert (status, x) == (0 if "soft" in bounds else 2, pytest.approx(free, abs=1e-4))
    assert "passed 16 steps" in program(tmp_path, "a.c", "a_selftest.c")


def at_most(row, most, soft=None):
    return hc.Constraint(x=row, max=most, soft=soft)


def beside(kind):
    """Return a problem, and the same with a charge that no plan can change."""
    plain, charge = stuck(x_max=None), at_most([1, 0], 1, 1e9)
    if kind == "hardly moved":
        device = hc.Device("d", [1e-13, 1], (-1, 0, 1))
        plain = plain.replace(system=hc.SwitchedSystem(np.diag([0.99, 0.9]), devices=[device]))
    if kind == "prices between":
        plain = plain.replace(constraints=[at_most([0, 1], 9, soft) for soft in (1e3, 1e5, 1e7)])
    if kind == "far outside":
        plain = plain.replace(constraints=[at_most([0, -1], -400, 3)])
    if kind == "large unit":
        plain, charge = stuck(x_max=[None, 1]), at_most([1e7, 0], 1e7)
    if kind == "barred reward":
        plain = plain.replace(guards={0: [at_most([1, 0], 0)]}, mode_price=[0, 2e6, 1e6])
        return plain, plain.replace(mode_price=[-1e15, 2e6, 1e6])
    return plain, plain.replace(constraints=[*plain.constraints, charge])


@pytest.mark.parametrize(
    "kind", ["hardly moved", "prices between", "far outside", "large unit", "barred reward"]
)
def test_a_charge_that_no_plan_can_change_changes_no_plan(kind, tmp_path):
    plain, charged = beside(kind)
    wanted = hc.Simulator(plain).run("mpc", [1.5, 0], steps=30).states[-1, 1]
    hc.export(charged, "mpc", tmp_path, prefix="a", dtype="float32")
    (tmp_path / "main.c").write_text(LOOP)
    status, x = map(float, program(tmp_path, "main.c", "a.c").split())
    assert (status, x) == (2 * (kind == "large unit"), pytest.approx(wanted, abs=1e-4))
    assert "passed 16 steps" in program(tmp_path, "a.c", "a_selftest.c")


FORCED = {  # the dear mode cannot be left at once
    "bounds": None,
    "switching": hc.Switching(initial_mode=0, max_dwell=2, allowed=[[1, 1, 1]] * 3),
    "switch_cost": 1e12,
}


@pytest.mark.parametrize(
    "problem",
    [stuck(), stuck(soft=1e12), stuck().replace(**FORCED)],
    ids=["hard", "soft", "switch"],
)
def test_the_self_test_finds_costs_that_are_summed_in_one_float(problem, tmp_path):
    hc.export(problem, "mpc", tmp_path, prefix="H", dtype="float32")
    assert int(re.search(r"(\d+) of them", program(tmp_path, "H.c", "H_selftest.c"))[1]) >= 10
    source, head = tmp_path / "H.c", "    H_real saved = 0;\n"
    lumped = "if (a->base < H_HUGE && b->base < H_HUGE) return a->base + %s < b->base + %s;\n"
    sums = tuple(f"{x}->sum[0] * (H_HARD ? 1e12f : 1)" for x in "ab")
    text = source.read_text().replace(head, lumped % sums + head)
    source.write_text(text.replace("s->lenient++ > 1", "1"))  # no search after the least violation
    with pytest.raises(AssertionError, match="FAILED at step"):
        program(tmp_path, "H.c", "H_selftest.c")


def test_dear_sums_compile_cleanly(tmp_path):
    assert check(stuck().replace(mode_price=[0, 1e9, 1e9]), "mpc", tmp_path, "float32") > 0


def test_ordinary_prices_share_one_sum(tmp_path):
    soft = converter(bounds=hc.Bounds(x_max=1.2, soft=10))
    for problem in (converter(), soft, hc.load("kreiss").problem):
        hc.export(problem, {"name": "mpc", "horizon": 4}, tmp_path, prefix="a", dtype="float32")
        assert "#define A_TIERS 0\n" in (tmp_path / "a.h").read_text()


FIRST = """
#include <stdio.h>
#include "a.h"

int main(void)
{
    static a_state s;
    const a_real x[3] = {%s};
    a_action a;
    a_reset(&s);
#if A_HARD
    s.reserve = 1000000;
#endif
    int status = a_step(&s, x, NULL, &a);
    printf("%%d %%d\\n", status, a.mode);
    return 0;
}
"""
KINDS = ("hard", "soft", "mode", "level", "reward", "switch", "whole switch")


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, float))


def check_drawn(seed, folder):
    """Compare the first mode with enumeration in exact arithmetic, under one or two dear kinds.

    The limit is on x[0] - x[1], which device 1 leaves alone only up to round-off.
    """
    rng, N = np.random.default_rng(seed), 3
    kinds = {KINDS[seed % 7], rng.choice(KINDS)}
    dear = dict(zip(sorted(kinds), rng.permutation([1e7, 1e13, 1e19]), strict=False))
    A, shared = np.diag([0.9, 0.9, 0.8]), rng.uniform(0.3, 1)
    effects = np.array([[0.1, 0, rng.normal()], [shared, shared, rng.normal()]])
    x0, aim = np.float32(rng.normal([3, 1, 0], 0.2)), rng.normal(0, 2, 3)
    levels = np.array(list(itertools.product((0, 1), (-1, 0, 1))), float)
    mode_price, level_price = rng.random((N, 6)), rng.random((N, 2))
    switch, whole = 0.2 * (1 - np.eye(2)), np.zeros((6, 6))
    if "mode" in kinds:
        mode_price[:, 3:] = dear["mode"]
    if "reward" in kinds:
        mode_price[1, :3] = -dear["reward"]
    level_price[:, 0] = dear.get("level", level_price[:, 0])
    switch = switch * 5 * dear.get("switch", 1)
    if "whole switch" in kinds:
        switch, whole = 0 * switch, dear["whole switch"] * (levels[:, :1] != levels[:, 0])
    soft = None if "hard" in kinds else dear.get("soft", 0.5)
    devices = [hc.Device("a", effects[0]), hc.Device("b", effects[1], (-1, 0, 1))]
    problem = hc.Problem(
        hc.SwitchedSystem(A, devices=devices),
        N,
        hc.per_step([1, 1, 1]) if seed % 2 else 1,
        Qf=1,
        x_ref=aim,
        x_price=0.1 * (seed % 3 == 0),
        mode_price=mode_price,
        level_price=level_price,
        switch_cost=whole if whole.any() else hc.per_device([switch, None]),
        switching=hc.per_device([hc.Switching(initial_mode=0, max_dwell=2), hc.Switching()]),
        constraints=[hc.Constraint(x=[1, -1, 0], max=0.5, soft=soft)],
    )
    costs, pushes = {}, exact(levels) @ exact(effects)
    A, aim, mode_price, level_price = map(exact, (A, aim, mode_price, level_price))
    for modes in itertools.product(range(6), repeat=N):
        if len({mode // 3 for mode in modes}) == 1:
            continue
        x, cost, before = exact(x0), Fraction(0), None
        for k, mode in enumerate(modes):
            x = A @ x + pushes[mode]
            cost += (x - aim) @ (x - aim) / 2 + Fraction(0.1 * (seed % 3 == 0)) * sum(x)
            cost += mode_price[k, mode] + level_price[k] @ exact(levels[mode])
            cost += Fraction(soft or 1e60) * max(x[0] - x[1] - Fraction(1, 2), 0)
            cost += Fraction(switch[(before or 0) // 3, mode // 3])
            cost += Fraction(0 if before is None else whole[before, mode])
            before = mode
        costs[modes[0]] = min(cost, costs.get(modes[0], cost))
    hc.export(problem, "mpc", folder, prefix="a", dtype="float32" if seed % 4 else "float64")
    (folder / "main.c").write_text(FIRST % ", ".join(f"(a_real){float(x)}" for x in x0))
    status, mode = map(int, program(folder, "main.c", "a.c").split())
    assert status == 2 * ("hard" in kinds)
    assert costs[mode] - min(costs.values()) < 0.01, dear
    return int(re.search(r"(\d+) of them", program(folder, "a.c", "a_selftest.c"))[1])


@pytest.mark.parametrize("seed", range(7))
def test_a_charge_that_every_plan_pays_hides_no_other(seed, tmp_path):
    check_drawn(seed, tmp_path)


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                print(seed, check_drawn(seed, Path(scratch)), end="; ", flush=True)
            except Exception as error:
                print(f"\nseed {seed}: {type(error).__name__}: {str(error)[:600]}")
