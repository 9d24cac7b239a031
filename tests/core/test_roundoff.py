"""The Simulator judges a row by the terms of the run, and not by far numbers that stand near it."""

import numpy as np
import pytest

import hybridctl as hc

PUMP = hc.Device("pump", [1])


class Holding(hc.Controller):
    """Takes the same action at every step."""

    name = "holding"
    supports = frozenset(hc.Feature)

    def __init__(self, mode, u):
        self.action = hc.Action(mode, np.array(u, float))

    def design(self, problem, x0):
        return type("HoldingPolicy", (hc.Policy,), {"act": lambda *_: self.action})()


def balance(R, u_max):
    """What is bought, less what is sold, feeds a load and the pump."""
    return hc.Problem(
        hc.SwitchedSystem(1, B=[[0, 0]], devices=[PUMP]),
        2,
        R=R,
        u_price=[[0.3, -0.1], [0.2, -0.1]],
        bounds=hc.Bounds(u_min=0, u_max=u_max),
        constraints=[hc.Constraint(u=[1, -1], levels=[-2], min=0.5, max=0.5)],
    )


def big_m(M):
    """The input may flow only while the pump runs."""
    return hc.Problem(
        hc.SwitchedSystem(1, B=[[1]], devices=[PUMP]),
        2,
        R=1,
        bounds=hc.Bounds(u_min=0, u_max=M),
        constraints=[hc.Constraint(u=[1], levels=[-M], max=0), hc.Constraint(u=[1], max=2)],
    )


FAR = pytest.mark.parametrize(("R", "u_max"), [(0, 1e12), (0, 1e20), (1e-12, None), (1e-9, None)])


@FAR
@pytest.mark.parametrize("bought", [0, 2, 2.499, 2.501])
def test_a_broken_balance_is_seen_beside_a_far_bound_or_a_tiny_weight(R, u_max, bought):
    with pytest.raises(hc.SolverError, match=r"step 0.*constraints\[0\]"):
        hc.solve(balance(R, u_max), 0, Holding(1, [bought, 0]))


@FAR
def test_round_off_in_a_balance_is_no_breach(R, u_max):
    result = hc.solve(balance(R, u_max), 0, Holding(1, [2.5 + 1e-12, 0]))
    assert not len(result.violations)


@pytest.mark.parametrize("M", [1e3, 1e6, 1e9, 1e12])
@pytest.mark.parametrize(("mode", "u", "row"), [(0, 0.5, 0), (0, 1e-3, 0), (1, 2.001, 1)])
def test_a_big_m_excuses_no_breach_of_its_own_row_or_of_another(M, mode, u, row):
    with pytest.raises(hc.SolverError, match=rf"step 0.*constraints\[{row}\]"):
        hc.solve(big_m(M), 0, Holding(mode, [u]))


@pytest.mark.parametrize("M", [1e3, 1e12])
@pytest.mark.parametrize(("mode", "u"), [(0, 0), (1, 2 + 1e-12)])
def test_a_run_that_keeps_a_big_m_row_passes(M, mode, u):
    assert not len(hc.solve(big_m(M), 0, Holding(mode, [u])).violations)


@pytest.mark.parametrize(
    "far",
    [
        {"bounds": hc.Bounds(u_min=-1e12, u_max=1e12)},
        {"constraints": [hc.Constraint(x=[1], levels=[-1e12], max=5)]},
    ],
    ids=["input bound", "big-M"],
)
def test_a_disturbed_state_is_listed_among_the_violations_beside_a_far_number(far):
    system = hc.SwitchedSystem(1, B=[[1]], devices=[PUMP])
    band = [*far.get("constraints", []), hc.Constraint(x=[1], min=0, max=1)]
    problem = hc.Problem(system, 4, R=1, **{**far, "constraints": band})
    loop = hc.Simulator(problem, disturbance=[0.501, -0.5, -0.502, 0.5])
    assert loop.run(Holding(0, [0]), 0.5).violations.tolist() == [1, 3]
