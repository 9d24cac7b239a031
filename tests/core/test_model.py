"""What SwitchedSystem and Problem accept, and how they refuse the rest."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse

import hybridctl as hc
from oracle import KREISS_COST

A = [[[0.9, 0], [0.5, 1.5]], [[1.1, 1], [0, 0.8]]]
B = [[[2], [1]], [[0], [1]]]
SYSTEM = hc.SwitchedSystem(A, B)
I2 = np.eye(2)


def test_inputs_are_copied_to_read_only_floats():
    given = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]]])
    system = hc.SwitchedSystem(given, [1, 2])
    problem = hc.Problem(system, 3, given[0], 1)
    given[:] = 7
    assert system.A[0].tolist() == problem.Q[2, 1].tolist() == [[1, 0], [0, 1]]
    assert system.B.tolist() == [[[1], [2]]] * 2
    for array in (system.A, system.B, system.c, problem.Q, problem.R, problem.Qf, problem.x_ref):
        assert array.dtype == np.float64
        assert not array.flags.writeable
    with pytest.raises(AttributeError):
        problem.horizon = 4


@pytest.mark.parametrize(
    "weights",
    [
        {"Q": [1, 1], "R": [[1]]},
        {"Q": scipy.sparse.eye_array(2), "R": [1]},
        {"Q": I2 + np.array([[0, 1e-15], [0, 0]]), "R": np.int8(1)},
        {"Q": hc.per_mode([1, I2]), "R": hc.per_step([1] * 15), "Qf": 1},
        {"Q": [I2] * 15, "R": [[[1]], [[1]]], "Qf": [1, 1]},
    ],
)
def test_ways_to_write_a_weight(weights):
    result = hc.solve(hc.Problem(SYSTEM, 15, **weights), [[1], [2]])
    assert result.cost == pytest.approx(KREISS_COST, rel=1e-12)


def test_a_weight_that_is_semidefinite_only_to_round_off():
    exact = hc.solve(hc.Problem(SYSTEM, 8, [1, 0], 1), [1, 2]).cost
    for Q in ([[1, 0], [0, -1e-15]], [[1, 1e-17], [1e-17, 1e-40]]):
        for controller in ("branch-and-bound", "exact-dp", {"name": "four-stage", "polish": True}):
            assert hc.solve(hc.Problem(SYSTEM, 8, Q, 1), [1, 2], controller).cost == pytest.approx(
                exact
            )


@pytest.mark.parametrize(
    ("arguments", "shape"),
    [
        ({"A": 0.5, "B": 1}, (1, 1, 1)),
        ({"A": [0.5, 2], "B": [1, 3], "c": [0, 1]}, (2, 1, 1)),
        ({"A": I2, "c": [[0, 1], [1, 0], [1, 1]]}, (3, 2, 0)),
        ({"A": np.eye(3), "B": [[1, 0, 0], [0, 1, 0]]}, (2, 3, 1)),
        ({"A": [I2] * 3, "B": I2}, (3, 2, 2)),
        ({"A": [I2], "B": I2}, (1, 2, 2)),
    ],
)
def test_shapes_with_one_reading(arguments, shape):
    assert hc.SwitchedSystem(**arguments).B.shape == shape


@pytest.mark.parametrize("shared", [A, I2])
def test_a_square_b_is_refused_with_both_readings(shared):
    with pytest.raises(
        hc.ProblemError, match=r"shared matrix.*column.*B=\[B\] \*.*\[\[\[2.0\], \[1.0\]\]"
    ):
        hc.SwitchedSystem(shared, [[2, 1], [0, 1]])


@pytest.mark.parametrize("weight", [{"Q": [I2, I2]}, {"R": [1, 2]}, {"S": np.zeros((2, 2, 1))}])
def test_a_bare_stack_is_refused_with_both_readings_when_q_equals_n(weight):
    with pytest.raises(hc.ProblemError, match=rf"{next(iter(weight))} .*per_mode.*per_step"):
        hc.Problem(SYSTEM, 2, **{"Q": 1, "R": 1, "Qf": 1} | weight)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [A[0], [[1, np.nan], [0, 1]]]}, "A of mode 1 has NaN"),
        ({"B": [B[0], [[1j], [0]]]}, "B of mode 1 has a complex value"),
        ({"c": [[0, 0], [np.inf, 0]]}, "c of mode 1 has an infinity"),
        ({"A": [A[0], np.eye(3)]}, r"A is ragged: mode 1 has shape \(3, 3\)"),
        ({"A": np.ones((2, 2, 3))}, "A of mode 0 is not a square"),
        ({"B": np.ones((2, 3, 1))}, r"B of mode 0 has shape \(3, 1\)"),
        ({"B": np.ones((3, 2, 1))}, "A has 2, B has 3"),
        ({"A": "eye"}, "A must hold numbers"),
        ({"A": []}, "not a square"),
        ({"c": [1, None]}, "c must hold numbers"),
        ({"dt": 0}, "dt must be a finite number above 0"),
        ({"mode_names": ["on", "on"]}, "mode_names must be 2 different strings"),
    ],
)
def test_a_bad_system_is_named(arguments, message):
    with pytest.raises(hc.ProblemError, match=message):
        hc.SwitchedSystem(**{"A": A, "B": B} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": hc.per_mode([1, [1, -1]])}, "Q of mode 1 is indefinite"),
        ({"Q": hc.per_step([1, 1, np.nan])}, "Q of step 2 has NaN"),
        ({"Q": [[1, 1], [0, 1]]}, "Q is not symmetric"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\)"),
        ({"Q": hc.per_mode([1, 1, 1])}, "each of the 2 modes"),
        ({"Q": hc.per_mode([1, 2]), "Qf": None}, "Qf is missing"),
        ({"Qf": -1}, "Qf is indefinite"),
        ({"R": hc.per_mode([1, 0])}, "R of mode 1 is singular"),
        ({"R": [1, 100]}, r"R has shape \(2,\).*per_mode"),
        ({"Q": [1e10, 1], "S": [0, 2]}, "S is too large"),
        ({"Q": [1e10, -3]}, "Q is indefinite"),
        ({"R": None}, "R is missing"),
        ({"S": [2, 0]}, "S is too large"),
        ({"horizon": 0}, "horizon must be a whole number of at least 1"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"x_ref": np.zeros((3, 2))}, r"x_ref has shape \(3, 2\).*\(4, 2\)"),
        ({"switch_cost": -1}, "none may be negative"),
        ({"switch_cost": [1, 2]}, r"switch_cost has shape \(2,\)"),
        ({"switching": {"min_dwell": 2}}, "switching must be Switching"),
        ({"switching": hc.Switching(initial_mode=2)}, "modes are 0 to 1"),
        ({"switching": hc.Switching(min_dwell=3, max_dwell=[5, 2])}, "min_dwell of mode 1"),
        ({"switching": hc.Switching(max_uses=[1, 1.5])}, "max_uses of mode 1"),
        ({"switching": hc.Switching(allowed=[[1, 2], [1, 1]])}, "only true and false"),
        ({"bounds": hc.Bounds(x_min=[0, 2], x_max=1)}, "x_min of state 1"),
        ({"bounds": hc.Bounds(u_max=[1, 1])}, "each of the 1 inputs"),
        ({"bounds": hc.Bounds(x_min=np.inf)}, "x_min has an infinity"),
        ({"system": hc.SwitchedSystem(A), "bounds": hc.Bounds(u_max=1)}, "has no input"),
    ],
)
def test_a_bad_problem_is_named(arguments, message):
    with pytest.raises(ValueError, match=message) as caught:
        hc.Problem(**{"system": SYSTEM, "horizon": 3, "Q": 1, "R": 1, "Qf": 1} | arguments)
    assert isinstance(caught.value, hc.ProblemError)


def test_replace_lets_a_default_qf_follow_q():
    assert hc.Problem(SYSTEM, 2, 1, 1).replace(horizon=3).replace(Q=100).Qf[0, 0] == 100
    assert hc.Problem(SYSTEM, 2, 1, 1, Qf=1).replace(Q=100).Qf[0, 0] == 1


def test_the_initial_mode_may_be_named():
    system = hc.SwitchedSystem(A, mode_names=["off", "on"])
    assert (
        hc.Problem(system, 2, 1, switching=hc.Switching(initial_mode="on")).switching.initial_mode
        == 1
    )
    with pytest.raises(hc.ProblemError, match="Did you mean 'off'"):
        hc.Problem(system, 2, 1, switching=hc.Switching(initial_mode="of"))


def test_limits_on_size():
    with pytest.raises(hc.TooLargeError, match="100,000 steps"):
        hc.Problem(SYSTEM, 10**12, 1, 1)
    with pytest.raises(hc.TooLargeError, match="q = 1001 modes"):
        hc.SwitchedSystem(np.ones(1001))
    with pytest.raises(hc.TooLargeError, match=r"memory_limit.*branch-and-bound"):
        hc.solve(hc.Problem(SYSTEM, 200, 1, 1), [1, 2], "exact-dp")


def test_sampling_is_a_zero_order_hold_and_scales_no_weight():
    c = [[1e9, 0], [0, -2]]
    system = hc.SwitchedSystem.from_continuous(A, B, c, dt=0.3, mode_names=["a", "b"])
    for i in range(2):
        Ad, Bd, *_ = scipy.signal.cont2discrete((np.array(A[i]), I2, I2, 0 * I2), 0.3)
        np.testing.assert_allclose(system.A[i], Ad, rtol=1e-13)
        np.testing.assert_allclose(system.B[i], Bd @ B[i], rtol=1e-13)
        np.testing.assert_allclose(system.c[i], Bd @ c[i], rtol=1e-13)
    result = hc.solve(hc.Problem(system, 2, 1, 1), [1, 2])
    assert result.time.tolist() == [0, 0.3, 0.6]
    assert result.cost == pytest.approx(((result.states**2).sum() + (result.inputs**2).sum()) / 2)


def test_problems_and_results_print_briefly(kreiss):
    problem = kreiss[0].replace(
        system=hc.SwitchedSystem(A, B, mode_names=["<a>", "b"]), switch_cost=9
    )
    result = hc.solve(problem, kreiss[1])
    assert repr(problem).endswith("horizon=15, with switching costs)")
    assert repr(result).startswith("Result('branch-and-bound', optimal, cost=")
    assert "<a>" in str(result)
    assert "&lt;a&gt;" in result._repr_html_()
    assert max(map(len, str(result).splitlines())) <= 80
