"""Random models against a direct evaluation of their equations, with enumeration."""

import math
import operator
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import direct
import hybridctl as hc
from hybridctl._equations import hulls
from random_models import draw
from sweep import sweep

OPERATORS = {
    **direct.COMPARE,
    ">=": operator.ge,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "&": operator.and_,
    "|": operator.or_,
    "~": operator.invert,
    "on": lambda e: e,
    "value": lambda e: ~~e,
    "abs": abs,
    "square": lambda e: e**2,
    "positive": hc.positive,
    "total": hc.total,
    "change": hc.change,
    "peak": hc.peak,
    "trade": lambda buy, sell, e: buy * hc.positive(e) - sell * hc.positive(-e),
    "rows": np.array,
    "periodic": hc.periodic,
}


def build(data):
    m = hc.Model(horizon=data["horizon"], dt=data["dt"])

    def written(e):
        if isinstance(e, str):
            return m[e]
        if isinstance(e, tuple) and isinstance(e[0], str):
            return OPERATORS[e[0]](*map(written, e[1:]))
        return e

    def arguments(part, *others):
        return {key: written(value) for key, value in part.items() if key not in others}

    for name, values in data["profiles"].items():
        m.profile(name, written(values))
    for kind in "device", "task", "input", "state":
        for name, part in data[kind + "s"].items():
            getattr(m, kind)(name, **arguments(part, "rate", "next"))
    for name, part in data["states"].items():
        kind = "rate" if "rate" in part else "next"
        getattr(m, kind)(m[name], written(part[kind]))
    for part in data["requires"]:
        m.require(written(part["that"]), **arguments(part, "that"))
    for cost in data["costs"]:
        m.minimize(sum(map(written, cost["terms"])), name=cost["name"], final=cost["final"])
    for name, e in data["outputs"].items():
        m.output(name, written(e))
    return m


def close(value):
    return pytest.approx(value, rel=5e-5, abs=5e-5)


def actions(data, result, steps):
    names = [*data["devices"], *data["tasks"], *data["inputs"]]
    return {name: result[name][:steps].tolist() for name in names}


def check_run(data, result, steps, terminal=True):
    """The run keeps the rules and limits, and shows the values that its equations give."""
    done = actions(data, result, steps)
    assert all(direct.legal(d, done[name], data["horizon"]) for name, d in data["devices"].items())
    ways = direct.schedules(data, steps, done)  # several, if a task's shape begins with zeros
    runs = [direct.Run(data, steps, way, done, terminal=terminal) for way in ways]

    def distance(run):
        off = [run.at(x, k)[0] - v for x in data["states"] for k, v in enumerate(result[x])]
        return np.abs([run.least() - result.cost, *off]).sum()

    run = min(runs, key=distance)
    assert result.cost == close(run.least()), f"run: {result.cost}, not {run.least()}"
    for name in [*data["states"], *data["profiles"], *data["outputs"]]:
        count = len(result[name]) if name in data["profiles"] else steps + 1
        values = [run.at(data["outputs"].get(name, name), k)[0] for k in range(count)]
        assert result[name] == close(values), name
    for name in {cost["name"] for cost in data["costs"]} - {None}:
        assert result[name] == close(run.costs[name][0]), name


def check_solve(data, model, best, controller):
    """Check the answer, and return whether it came with a proof."""
    try:
        result = hc.solve(model, controller=controller)
    except (hc.InfeasibleError, hc.SolverError) as error:
        if best < math.inf:
            raise
        return isinstance(error, hc.InfeasibleError)
    assert result.cost == close(best), f"cost: {result.cost}, not {best}"
    bound = -math.inf if result.lower_bound is None else result.lower_bound
    assert (bound if result.status == "optimal" else max(bound, best)) == close(best), "bound"
    check_run(data, result, data["horizon"])
    return result.status == "optimal"


def check_optimum(seed, controller=None):
    data = draw(seed)
    best, model = direct.optimum(data, data["horizon"]), build(data)
    proven = check_solve(data, model, best, controller)
    with mock.patch.object(hulls, "FEW_MODES", 0):
        check_solve(data, build(data), best, controller)
    with tempfile.TemporaryDirectory() as folder:
        hc.save(model, Path(folder, "model.toml"))
        check_solve(data, hc.load(Path(folder, "model.toml")).model, best, controller)
    if best < math.inf:
        check_solve(data, model, best, mpc(controller, shrinking=True))
    return "unproven" if not proven else "passed" if best < math.inf else "infeasible"


def mpc(inner, **options):
    return {"name": "mpc", **options} | ({"inner": inner} if inner else {})


def check_plan(data, done, k, ahead):
    """The action at step k begins a best plan, given the past."""
    past = {name: values[:k] for name, values in done.items()}
    now = {name: values[: k + 1] for name, values in done.items()}
    best, taken = (direct.optimum(data, k + ahead, given, k) for given in (past, now))
    assert taken == close(best), f"step {k}: {taken}, not {best}"


def check_loop(seed, inner=None):
    """Receding mpc, and then a live loop whose profiles are replaced after a step."""
    data = draw(seed, extra=8)
    for task in data["tasks"].values():  # so that a task's values tell when it began
        task["shape"][0] = task["shape"][0] or 0.7
    ahead, steps = data["horizon"] - seed % 2, data["horizon"] + 2
    model, controller = build(data), mpc(inner, horizon=ahead)
    try:
        run = hc.Simulator(model).run(controller, steps=steps)
    except (hc.InfeasibleError, hc.SolverError) as error:
        k = len(error.partial.modes) if error.partial else 0
        past = actions(data, error.partial, k) if k else {}
        assert direct.optimum(data, k + ahead, past, k) == math.inf, f"step {k} is feasible"
        return "infeasible"
    check_run(data, run, steps, terminal=False)
    done = actions(data, run, steps)
    for k in range(steps):
        check_plan(data, done, k, ahead)

    live, rng = hc.Online(model, controller), np.random.default_rng(seed)
    done, new = {name: [] for name in done}, {}
    for k in range(3):
        if k == 1:
            for name, span in {"p": (-1, 1.5), "q": (0.5, 2)}.items():
                old = [direct.row(data["profiles"][name], j) for j in range(2)]
                data["profiles"][name] = "rows", old + rng.uniform(*span, 10).tolist()
                new[name] = data["profiles"][name][1][1:]
        ways = direct.schedules(data, k, done) if k else []
        so_far = direct.Run(data, k, ways[0], done) if k else None
        states = {n: so_far.at(n, k)[0] if k else s["initial"] for n, s in data["states"].items()}
        try:
            action = live.step(states, **(new if k == 1 else {}))
        except (hc.InfeasibleError, hc.SolverError):
            assert direct.optimum(data, k + ahead, done, k) == math.inf, f"live step {k}"
            break
        done = {name: [*values, action[name]] for name, values in done.items()}
        check_plan(data, done, k, ahead)
    return "passed"


def check(seed, controller=None):
    return (check_loop if seed % 3 == 2 else check_optimum)(seed, controller)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [*range(30), 68, 85, 145, 232, 511, 841, 1269, 1642])
def test_a_random_model_means_what_its_equations_say(seed):
    assert check(seed) in ("passed", "infeasible", "unproven")


if __name__ == "__main__":
    sweep(check, __doc__)
