"""The QP in the exported search, against enumeration and against the toolbox's own search.

For a longer sweep: python tests/support/sweep.py test_export_qp COUNT FIRST [float32]
"""

import math
import sys

import numpy as np
import pytest

import batches
import cortex
import enumerator
import exports
import hybridctl as hc
import mixtures
from benchmarks import embedded_qp
from hybridctl.kit import sources
from hybridctl_c._quadratic import needs_qp

CLOSE = {"float64": 1e-6, "float32": 1e-3}
OUTSIDE = {"float64": 1e-9, "float32": 3e-5}


def check(seed, dtype="float64"):
    """Compare whole plans from several states. Returns how many were feasible."""
    d = mixtures.draw(seed, inputs=True, share=0.5)
    if seed % 3 == 0:  # the modes share the plant and the weights
        d.A, d.B, d.c, d.H, d.E = (
            d.A[:1],
            d.B[:1],
            d.c[:1],
            d.H[:, :1],
            d.E if d.E is None else d.E[:1],
        )
        d.devices = [(0 * effect, levels) for effect, levels in d.devices]
    try:
        problem, x0 = mixtures.build(d)
    except hc.ProblemError:
        return 0
    if not needs_qp(sources(problem)) or not len(enumerator.sequences(d)):
        return 0
    step = batches.exported(problem, dtype)
    states = np.vstack([x0, np.random.default_rng(seed).normal(size=(7, d.n))]).astype(np.float32)
    run, feasible = step(states), 0
    for i, x in enumerate(states.astype(float)):
        d.x0 = x
        least = (
            embedded_qp.least_cost(problem, x)
            if i
            else min(enumerator.all_costs(d).values(), default=math.inf)
        )
        assert run.status[i] == (0 if least < math.inf else 2)
        if least < math.inf:
            cost, outside = batches.plan_cost(problem, x, run.modes[i], run.inputs[i])
            assert cost == pytest.approx(least, rel=CLOSE[dtype], abs=CLOSE[dtype])
            assert outside < OUTSIDE[dtype] * (1 + np.abs(run.inputs[i]).max())
            feasible += 1
    if feasible:  # then some mode leaves an input
        for run in (step(states), step(states, iteration_limit=5), step(states * np.nan)):
            actions = zip(run.mode, run.u, strict=True)
            excess = max(batches.input_excess(problem, *action) for action in actions)
            assert excess < OUTSIDE[dtype] / 10
    return feasible


@pytest.mark.parametrize(("first", "dtype"), [(0, "float64"), (6, "float32")])
def test_each_plan_is_a_best_one(first, dtype):
    assert sum(check(seed, dtype) for seed in range(first, first + 6)) >= 15


@pytest.mark.parametrize("name", embedded_qp.PLANTS)
def test_piecewise_affine_plants_in_float32(name):
    problem, states = embedded_qp.drawn(name, 5, 6)
    run = batches.exported(problem, "float32")(states)
    for x, *plan in zip(states, run.status, run.modes, run.inputs, strict=True):
        cost = batches.plan_cost(problem, x, *plan[1:])[0] if plan[0] == 0 else math.inf
        assert cost == pytest.approx(embedded_qp.least_cost(problem, x), rel=1e-4)


def test_the_iterations_are_capped_and_the_action_stays_usable():
    problem, states = embedded_qp.drawn("thrusters", 6, 20)
    step = batches.exported(problem, "float64")
    best = step(states)
    for cap in (0, 30, 100, 200):
        run = step(states, iteration_limit=cap)
        assert run.iterations.max() <= cap
        assert (run.status[best.iterations > cap] == 1).all()
        assert (run.modes == best.modes)[run.status == 0].all()
        assert not any(map(batches.input_excess, [problem] * 20, run.mode, run.u))
    assert (run.status == 1).any()


def test_an_infeasible_step_brakes_as_hard_as_it_may():
    run = batches.exported(hc.load("wall").problem, "float32", horizon=6)([[0.7, 3.9], [-2, -1]])
    assert run.status.tolist() == [2, 2]
    assert run.u.ravel() == pytest.approx([-3, 3], rel=1e-5)


@pytest.mark.parametrize("dtype", CLOSE)
def test_a_battery_with_prices_and_no_weights(dtype):
    prices = np.random.default_rng(0).uniform(0.1, 0.5, (10, 1))
    problem = hc.Problem(
        hc.SwitchedSystem([[[1.0]]], [[[0.9, -1.1]]]),
        10,
        u_price=prices * [1, -1],
        bounds=hc.Bounds(x_min=0, x_max=10, u_min=0, u_max=4),
    )
    states = np.linspace(0, 10, 5)[:, None]
    run = batches.exported(problem, dtype)(states)
    for x, *plan in zip(states, run.modes, run.inputs, strict=True):
        cost, outside = batches.plan_cost(problem, x, *plan)
        assert cost == pytest.approx(embedded_qp.least_cost(problem, x), rel=CLOSE[dtype])
        assert outside < 10 * OUTSIDE[dtype]


def store(R=None, **bounds):
    """Two inputs, a cheap and a dear one, fill a store that must not be empty."""
    limits = hc.Bounds(x_min=0, u_min=0, **bounds)
    plant = hc.SwitchedSystem([[[1.0]]], [[[1.0, 1.0]]])
    return hc.Problem(plant, 3, 0, R, u_price=[1, 2], bounds=limits)


@pytest.mark.parametrize("R", [[0, 1e6], [1e-6, 1e6]])
def test_a_very_dear_input_is_used_when_the_cheap_one_runs_out(R):
    run = batches.exported(store(R, u_max=1), "float32")([[-0.5], [-1.5], [-3]])
    assert run.status.tolist() == [0, 0, 2]
    assert run.u[:2].ravel() == pytest.approx([0.5, 0, 1, 0.5], abs=1e-3)


@pytest.mark.parametrize("R", [0, 1e-5])
def test_a_slight_weight_does_not_loosen_the_limits(R):
    run = batches.exported(store(R), "float32")([[-0.1], [-5]])
    assert run.status.tolist() == [0, 0]
    assert run.inputs.sum(axis=1).ravel() == pytest.approx([0.1, 0, 5, 0], abs=1e-5)


def test_a_plan_that_the_added_weight_has_shaped_is_not_called_optimal():
    run = batches.exported(store(0), "float32")([[-50], [-1e6]])
    assert run.status.tolist() == [0, 1]
    assert run.u.sum(axis=1) == pytest.approx([50, 1e6])


CROSSED = """
#include <stdio.h>
#include "a.h"

int main(void)
{
    static a_state s;
    const a_profiles crossed = {{{0}, {2}, {0}}};
    const a_real x[1] = {0};
    a_action a;
    a_reset(&s);
    printf("%d\\n", a_step(&s, x, &crossed, &a));
    return 0;
}
"""


def test_limits_that_cross_at_run_time_are_infeasible(tmp_path):
    bounds = hc.Bounds(x_min=[[0], [0.1], [0.2]], x_max=1)
    problem = hc.Problem(hc.SwitchedSystem([[[1.0]]], [[[1.0]]]), 2, 1, 1, bounds=bounds)
    hc.export(problem, "mpc", tmp_path, prefix="a")
    (tmp_path / "main.c").write_text(CROSSED)
    assert exports.program(tmp_path, "main.c", "a.c") == "2\n"


def test_a_dear_soft_limit_that_every_plan_passes_hides_no_cost():
    """The second state is outside for good, and the first still has to be steered."""
    system = hc.SwitchedSystem([np.eye(2), np.diag([0.8, 1])], [[1], [0]])
    limits = {"u_min": -0.3, "u_max": 0.3}
    free = hc.Problem(system, 5, [1, 0], 0.1, x_ref=[1, 0], bounds=hc.Bounds(**limits))
    dear = free.replace(bounds=hc.Bounds(x_max=[None, 1], soft=1e10, **limits))
    states = np.c_[np.linspace(-3, 3, 8), np.full(8, 5)]
    run = batches.exported(dear, "float32")(states)
    for x, *plan in zip(states, run.modes, run.inputs, strict=True):
        least = embedded_qp.least_cost(free, x)
        assert batches.plan_cost(free, x, *plan)[0] == pytest.approx(least, rel=1e-4)


def test_inputs_that_share_a_load_run_in_float32_and_on_a_cortex_m4(tmp_path):
    """The plant is unstable, and its states and inputs are in units far apart."""
    units = np.array([1e3, 1e-3])
    A = np.array([[[1.3, 0.2], [0, 0.9]], [[1.1, 0.4], [-0.1, 1]]]) * units[:, None] / units
    B = units[:, None] * [[0.3, -0.2], [0.1, 0.4]] / 700
    load = hc.Constraint(u=[1, 1], min=300.3, max=300.3)
    bounds = hc.Bounds(u_min=-700.7, u_max=700.7, x_min=-3 * units, soft=10 / units)
    problem = hc.Problem(
        hc.SwitchedSystem(A, [B, B]), 6, units**-2, 1e-7, bounds=bounds, constraints=[load]
    )
    assert exports.check(problem, "mpc", tmp_path, "float32") >= 8
    files = [tmp_path / "H.c", tmp_path / "H_selftest.c"]
    assert cortex.Chip(cortex.build(files, tmp_path / "H.elf", *exports.STRICT)).main() == 0
    c, python = (
        hc.Simulator(problem).run(controller, 0.8 * units, steps=15)
        for controller in ({"name": "compiled", "folder": tmp_path}, "mpc")
    )
    assert c.cost == pytest.approx(python.cost, rel=1e-3)


if __name__ == "__main__":
    count, first, plans = int(sys.argv[1]), int(sys.argv[2]), 0
    for seed in range(first, first + count):
        try:
            plans += check(seed, *sys.argv[3:])
        except Exception as error:
            line = error.__traceback__.tb_next.tb_lineno
            print(
                f"seed {seed}, line {line}: {type(error).__name__}: {str(error)[:300]}", flush=True
            )
    print(f"{plans} plans compared")
