"""`growth_rate` against known values, and against the enumeration of cycles."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import hybridctl as hc
from hybridctl.analysis import _norms, growth_rate
from hybridctl.analysis._graph import Edges
from periodic import draw_rules, keeps_rules
from sweep import sweep

GOLDEN = [[[1, 1], [0, 1]], [[1, 0], [1, 1]]]
OSCILLATORS = [
    scipy.linalg.expm(0.5 * np.array(M)) for M in ([[0, 1], [-10, -1]], [[0, 1], [-0.1, -0.5]])
]


def rate_of(A, cycle):
    product = np.eye(len(A[0]))
    for mode in cycle:
        product = A[mode] @ product
    return np.abs(np.linalg.eigvals(product)).max() ** (1 / len(cycle))


@pytest.mark.parametrize(
    ("A", "low", "high"),
    [
        (GOLDEN, 1.6180339887, 1.6180339888),
        ([[[0.6, 0], [0.2, 0.6]], [[0.6, -0.6], [0, -0.2]]], 0.6596789, 0.6596924),
        ([[[1, 0], [1, 0]], [[0, 1], [0, -1]]], 1, 1),
        ([[[2, -1], [1, 0]]], 1, 1),
        ([[[3, -3, 1], [1, 0, 0], [0, 1, 0]]], 1, 1),
        ([[[0.5, 1e9], [0, 0.9]], [[-0.95, 3], [0, 0.1]]], 0.95, 0.95),
        ([[[0, 1], [0, 0]], [[0, 0], [1, 0]]], 1, 1),
        ([[[0, 1], [0, 0]], [[0, 2], [0, 0]]], 0, 0),
        ([[[1, -1], [1, -1]], [[2, -2], [2, -2]]], 0, 0),
    ],
)
def test_known_rates_are_bracketed(A, low, high):
    found = growth_rate(hc.SwitchedSystem(A))
    assert found.lower <= high
    assert low <= found.upper <= found.lower + 1e-3


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1, 1e200])
def test_units_change_nothing(scale):
    units = np.array([1e-7, 1e8])
    found = growth_rate(hc.SwitchedSystem(scale * (np.array(GOLDEN) * units / units[:, None])))
    assert found.lower <= scale * (1 + 5**0.5) / 2 <= found.upper <= found.lower * 1.001
    assert found.cycle == (0, 1)


def test_the_two_oscillators_need_a_dwell_of_six():
    system = hc.SwitchedSystem(OSCILLATORS)
    five, six = (growth_rate(system, hc.Switching(min_dwell=dwell)) for dwell in (5, 6))
    assert five.lower == pytest.approx(1.01533, abs=1e-5)
    assert 0.97787 < six.lower <= six.upper < 0.979
    assert five.note == six.note == ""


def check(seed, _=None):
    rng = np.random.default_rng(seed)
    q, n = int(rng.integers(2, 4)), int(rng.integers(1, 7))
    A = rng.normal(size=(q, n, n)) * (rng.random((q, n, n)) < rng.choice([0.4, 1, 1])) / n**0.5
    rules, units = draw_rules(rng, q), 10 ** (rng.uniform(-4, 4, n) * (seed % 2))
    words = (w for p in range(1, 14 - 2 * q) for w in itertools.product(range(q), repeat=p))
    rates = [rate_of(A, word) for word in words if keeps_rules(word, **rules)]
    system = hc.SwitchedSystem(A * units / units[:, None])
    try:
        found = growth_rate(system, hc.Switching(**rules), gap=1e-2)
    except hc.InfeasibleError:
        assert not rates
        return "infeasible"
    assert max(rates, default=0) <= found.upper + 1e-4 * (found.upper == 0)
    assert found.upper - found.lower <= 1e-2
    assert keeps_rules(found.cycle, **rules)
    assert rate_of(A, found.cycle) == pytest.approx(found.lower, rel=1e-6, abs=1e-4)
    return "passed"


@pytest.mark.parametrize("seed", range(20))
def test_no_cycle_passes_the_upper_bound(seed):
    check(seed)


def test_only_modes_that_a_run_can_keep_to_count():
    system = hc.SwitchedSystem([[[3.0]], [[0.5]], [[0.8]]])
    one_way = [[1, 1, 0], [0, 1, 1], [0, 1, 1]]
    assert growth_rate(system, hc.Switching(allowed=one_way)).cycle == (0,)
    for rules in ({"initial_mode": 1}, {"max_dwell": [50, None, None]}):
        found = growth_rate(system, hc.Switching(allowed=one_way, **rules))
        assert (found.cycle, found.upper) == ((2,), pytest.approx(0.8))
    with pytest.raises(hc.InfeasibleError, match="no run without end"):
        growth_rate(system, hc.Switching(allowed=np.eye(3), max_dwell=4))


def test_the_rules_of_devices_hold():
    devices = [hc.Device(name, 0) for name in "ab"]
    system = hc.SwitchedSystem([[[0.5]], [[0.5]], [[0.6]], [[2]]], devices=devices)
    found = growth_rate(system, hc.per_device([None, hc.Switching(min_dwell=[3, 1], max_dwell=3)]))
    assert (found.cycle, found.lower) == ((2, 2, 2, 3, 3, 3), pytest.approx(1.2**0.5))
    many = hc.SwitchedSystem(0.7, devices=[hc.Device(str(j), 1) for j in range(40)])
    assert growth_rate(many).upper == pytest.approx(0.7)


def test_a_problem_or_a_model_brings_its_rules():
    problem = hc.Problem(hc.SwitchedSystem(OSCILLATORS), 3, switching=hc.Switching(min_dwell=6))
    assert growth_rate(problem).upper < 1 < growth_rate(problem, hc.Switching()).lower
    model = hc.Model(horizon=9)
    x, boost = model.state("x", initial=1), model.device("boost", max_dwell=[None, 1])
    model.next(x, 0.5 * x + 7.5 * boost * x)
    assert growth_rate(model).lower == pytest.approx(2)


def test_what_is_not_proven_is_said():
    system = hc.SwitchedSystem(np.random.default_rng(1).normal(size=(2, 6, 6)))
    hurried, whole = growth_rate(system, time_limit=1e-9), growth_rate(system)
    assert "time limit" in hurried.note
    assert hurried.lower <= whole.lower <= whole.upper <= hurried.upper < np.inf
    assert "neither proven nor refuted" in growth_rate(hc.SwitchedSystem(1)).note


def test_a_wrong_answer_of_the_solver_leaves_the_bounds_valid(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(_norms, "minimize", lambda c, *_, **__: ("Solved", rng.normal(size=len(c))))
    found = growth_rate(hc.SwitchedSystem(OSCILLATORS), hc.Switching(min_dwell=6), time_limit=0.3)
    assert found.lower <= 0.97788
    assert found.upper >= 0.97787


def test_round_off_in_the_eigenvalues_proves_no_growth():
    shear = np.tril(np.ones((5, 5)))
    nilpotent = shear @ np.eye(5, k=1) @ np.linalg.inv(shear)
    nilpotent = shear.T @ nilpotent @ np.linalg.inv(shear.T)
    assert rate_of([nilpotent], [0]) > 1e-6
    assert _norms.proven_rate(_norms.Multinorm.of(nilpotent[None], Edges.free(1)), [0]) == 0


def test_a_long_dwell_may_hide_a_large_transient():
    system, rules = hc.SwitchedSystem([[[2]], [[0.125]]]), hc.Switching(min_dwell=40, max_dwell=40)
    found = growth_rate(system, rules)
    assert (len(found.cycle), found.lower) == (80, pytest.approx(0.5))
    assert 0.5 <= found.upper <= 0.5005


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"switching": hc.Switching(max_switches=3)}, hc.UnsupportedProblemError, "max_switches"),
        ({"switching": hc.Switching(max_uses=[None, 9])}, hc.UnsupportedProblemError, "max_uses"),
        ({"switching": hc.Switching(min_dwell=10**6)}, hc.TooLargeError, "automaton"),
        ({"switching": 6}, hc.ProblemError, "must be Switching"),
        ({"gap": -1}, hc.ProblemError, "gap"),
        ({"time_limit": 0}, hc.ProblemError, "time_limit"),
        ({"system": hc.SwitchedSystem(hc.periodic(GOLDEN))}, hc.UnsupportedProblemError, "moving"),
        ({"system": GOLDEN}, hc.ProblemError, "must be a SwitchedSystem"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        growth_rate(**{"system": hc.SwitchedSystem(GOLDEN)} | arguments)


def test_a_plain_import_reaches_it_and_loads_no_plugin():
    code = (
        "import sys, hybridctl as hc; assert 'scipy' not in sys.modules;"
        "hc.analysis.growth_rate(hc.SwitchedSystem(1)); hc.study.run;"
        "assert not {'cvxpy', 'numba', 'pandas', 'hybridctl_plan'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_whose_a_leaves_out_its_products_is_refused():
    def model(count):
        m = hc.Model(horizon=4)
        x = m.state("x", 1, min=-10, max=10)
        m.next(x, 0.5 * x + 0.1 * sum(m.device(f"d{j}") for j in range(count)) * x)
        m.minimize(x**2)
        return m

    assert growth_rate(model(8)).upper == pytest.approx(1.3)
    with pytest.raises(hc.UnsupportedProblemError, match="a device times a state"):
        growth_rate(model(9))


if __name__ == "__main__":
    sweep(check, __doc__)
