"""Studies under noise: the same draws for all, the ranking and the spread."""

import csv
import pickle

import numpy as np
import pytest

import hybridctl as hc
from hybridctl import study

PLANT = hc.SwitchedSystem([[[1, 0.2], [0, 1]]], [[[0.02], [0.2]]], C=[[1, 0]])
PROBLEM, X0 = hc.Problem(PLANT, 6, Q=1, R=0.1, Qf=10), [1, 0]
PROBLEMS = {"mass": (PROBLEM, X0)}
SHORT = {"name": "mpc", "horizon": 1}
TUNED = {"name": "kalman", "process_cov": 1e-4, "sensor_cov": 0.09, "initial_cov": 1e-4}
JUMPY = TUNED | {"process_cov": 100}


def pushes(k, rng):
    return rng.normal(0, 0.01, 2)


def misreadings(k, rng):
    return rng.normal(0, 0.3, 1)


def run(controllers, problems=PROBLEMS, **options):
    return study.run(controllers, problems, **{"workers": 1, "progress": False} | options)


def test_each_row_is_the_simulators_run_with_that_seed():
    loop = {"noise": misreadings, "disturbance": pushes, "estimator": TUNED, "delay": 1}
    finished = run({"short": SHORT, "long": "mpc"}, **loop, steps=20, seeds=[4, 9, 2])
    simulator = hc.Simulator(PROBLEM, **loop)
    costs = np.array(
        [[simulator.run(c, X0, steps=20, rng=s).cost for c in (SHORT, "mpc")] for s in (4, 9, 2)]
    )
    assert [row.cost for row in finished.rows] == pytest.approx(costs.ravel(), rel=1e-12)
    assert [row.problem for row in finished.rows[::2]] == [f"mass, seed {s}" for s in (4, 9, 2)]
    best = costs.min(axis=1, keepdims=True)
    assert [row.excess for row in finished.rows] == pytest.approx((costs / best - 1).ravel())
    assert not any(row.proven for row in finished.rows)
    for summary, own in zip(finished.summary().values(), costs.T, strict=True):
        assert (summary.mean_cost, summary.std_cost) == pytest.approx((own.mean(), own.std(ddof=1)))
    _, first, second, *_ = (line.split() for line in finished.table().splitlines())
    assert [first[0], second[0]] == np.array(["short", "long"])[costs.mean(0).argsort()].tolist()
    behind = (costs - best)[:, costs.mean(axis=0).argmax()] / best.mean() * 100
    shown = [float(cell) for cell in second[3:5]]
    assert shown == pytest.approx([behind.mean(), behind.std(ddof=1) / 3**0.5], rel=0.05)
    assert "same draws" in finished.plot().get_xlabel()


def test_estimators_are_ranked():
    estimators = {"jumpy": JUMPY, "tuned": TUNED}
    finished = run("mpc", noise=misreadings, estimator=estimators, steps=30, seeds=4)
    lines = finished.table().splitlines()
    assert [line[:11] for line in lines[1:3]] == ["mpc + tuned", "mpc + jumpy"]
    assert max(map(len, lines)) <= 80


def test_all_meet_the_same_draws_whatever_the_function_draws_from_and_on_any_workers():
    def costs(workers):
        own, buffer = np.random.default_rng(0), np.zeros(2)

        def disturbance(k, rng):
            buffer[:] = own.normal(0, 0.1, 2)
            return buffer

        finished = run(["greedy", "greedy"], disturbance=disturbance, seeds=3, workers=workers)
        return [row.cost for row in finished.rows]

    alone = costs(1)
    assert alone[::2] == alone[1::2]
    assert len(set(alone)) == 3
    assert costs(2) == alone


def test_a_model_reaches_the_workers():
    model = hc.Model(horizon=3)
    x, u = model.state("x", 2), model.input("u")
    model.next(x, x + u)
    model.minimize(x**2 + hc.change(u) ** 2)
    finished = run("greedy", model, noise=misreadings, seeds=[7], workers=2)
    alone = hc.Simulator(model, noise=misreadings).run("greedy", rng=7)
    assert finished.rows[0].cost == pytest.approx(alone.cost)


def test_the_spread_is_from_seed_to_seed_and_not_between_problems():
    problems = PROBLEMS | {"far": (PROBLEM, [100, 0])}
    assert run("mpc", problems, delay=1, seeds=2).summary()["mpc"].std_cost == 0
    assert run("mpc", problems, delay=1).summary()["mpc"].std_cost is None


def test_breaking_a_limit_or_failing_wins_nothing():
    room = hc.SwitchedSystem(0.5, c=[[0], [1]])
    problem = hc.Problem(room, 4, mode_price=[0, 1], bounds=hc.Bounds(x_min=0.4))
    controllers = {
        "frugal": {"name": "fixed-sequence", "modes": [1, 0, 1, 0]},
        "unfit": "exact-dp",
        "steady": {"name": "fixed-sequence", "modes": [1, 1, 1, 1]},
    }
    finished = run(controllers, [(problem, [0])], disturbance=[-0.15] * 4)
    frugal, unfit, steady = finished.rows
    assert frugal.cost < steady.cost == frugal.reference
    assert (finished.summary()["frugal"].violated, unfit.status) == (1, "failed")
    ranked = [line.split()[0] for line in finished.table().splitlines()[1:4]]
    assert ranked == ["steady", "frugal", "unfit"]


def test_a_resumed_study_keeps_its_columns_and_knows_its_draws(tmp_path):
    path = tmp_path / "rows.csv"
    first = run([SHORT], disturbance=pushes, seeds=2, path=path)
    more = run([SHORT, "mpc"], disturbance=pushes, seeds=3, path=path)
    assert [row.seconds for row in more.rows[:4:2]] == [row.seconds for row in first.rows]
    fresh = run([SHORT, "mpc"], disturbance=pushes, seeds=3)
    assert [row.excess for row in more.rows] == [row.excess for row in fresh.rows]
    other = run([SHORT], disturbance=lambda k, rng: 2 * pushes(k, rng), seeds=2, path=path)
    assert {row.cost for row in other.rows}.isdisjoint(row.cost for row in first.rows)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert (header, len(rows)) == ([*study.Row._fields, "version"], 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seeds": [-1]}, "Each of seeds"),
        ({"seeds": 10**9}, "past the limit"),
        ({"steps": 0}, "steps must be"),
        ({"delay": -1}, "delay"),
        ({"estimator": []}, "estimator is empty"),
        ({"estimator": "kalmann"}, "kalman"),
        ({"noise": lambda k: 0}, r"noise\(k, rng\) failed"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    with pytest.raises(hc.HybridctlError, match=message):
        run("mpc", **options)


def test_a_summary_is_a_tuple_of_four_with_the_spread_beside_it():
    rows = [study.Row(f"p, seed {j}", "c", "", j, 0, j, True, 0, 2, "", "") for j in (1, 3)]
    summary = study.Study(tuple(rows)).summary([0.1])["c"]
    within, failed, unproven, seconds = summary
    assert summary == (within, failed, unproven, seconds) == study.Summary({0.1: 100}, 0, 0, 2)
    assert list(summary._asdict()) == ["within", "failed", "unproven", "median_seconds"]
    for copy in (summary, pickle.loads(pickle.dumps(summary)), summary._replace(failed=1)):
        assert (copy.mean_cost, copy.std_cost, copy.violated) == (2, 2**0.5, 0)
    assert "median_seconds=2.0, mean_cost=2.0" in repr(summary)
