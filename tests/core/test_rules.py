"""The automaton, and what the rules mean at both ends of the horizon."""

import itertools

import numpy as np
import pytest

import hybridctl as hc
from oracle import admissible, random_rules

# Mode 0 is better than mode 1 at every step, so the rules alone make anyone take mode 1.
SYSTEM = hc.SwitchedSystem([0.5, 0.9])


@pytest.mark.parametrize("seed", range(150))
def test_the_automaton_admits_exactly_the_admissible_sequences(seed):
    rng = np.random.default_rng(seed)
    q, N = rng.integers(1, 4), rng.integers(1, 7)
    problem = hc.Problem(
        hc.SwitchedSystem(np.ones(q)), N, 1, switching=random_rules(rng, q, N, 0.4)
    )
    sequences = list(itertools.product(range(q), repeat=N))
    good = [s for s in sequences if admissible(problem.switching, s)]
    if not good:
        with pytest.raises(hc.InfeasibleError, match="rules"):
            hc.solve(problem, 1)
        return
    assert [s for s in sequences if len(problem.automaton.walk(s)) == N + 1] == good
    scores = rng.random((N, q))
    cheapest = min(good, key=lambda s: scores[range(N), s].sum())
    assert tuple(problem.automaton.shortest_path(scores)) == cheapest


@pytest.mark.parametrize("controller", ["branch-and-bound", "exact-dp"])
@pytest.mark.parametrize(
    ("rules", "modes"),
    [
        ({"initial_mode": 1, "min_dwell": 3}, [0, 0, 0, 0]),  # it has served its min_dwell
        ({"initial_mode": 0, "max_dwell": [2, 9]}, [0, 0, 1, 0]),  # max_dwell counts from step 0
        ({"initial_mode": 0, "min_dwell": [3, 1], "max_uses": [1, 4]}, [0, 1, 1, 1]),
        ({"min_dwell": [3, 1], "max_uses": [1, 4]}, [1, 1, 1, 0]),  # only the last run may be short
        ({"min_dwell": [1, 5], "max_dwell": [3, None]}, [0, 0, 0, 1]),
        ({"initial_mode": 1, "max_switches": 0}, [1, 1, 1, 1]),  # leaving it is a switch
        ({"max_switches": 0}, [0, 0, 0, 0]),  # without it, the first mode is no switch
        ({"initial_mode": 1, "allowed": [[0, 0], [0, 0]]}, [1, 1, 1, 1]),  # staying needs no leave
    ],
)
def test_the_ends_of_the_horizon(rules, modes, controller):
    problem = hc.Problem(SYSTEM, 4, 1, switching=hc.Switching(**rules))
    assert hc.solve(problem, 1, controller).modes.tolist() == modes


def test_a_switch_is_charged_in_full_from_the_initial_mode():
    free = hc.Problem(SYSTEM, 3, 1, switch_cost=[[7, 5], [0.01, 7]])
    assert hc.solve(free, 1).cost == (1 + 1 / 4 + 1 / 16 + 1 / 64) / 2
    after_one = free.replace(switching=hc.Switching(initial_mode=1))
    assert hc.solve(after_one, 1).cost == pytest.approx(hc.solve(free, 1).cost + 0.01)


def test_rules_that_cannot_bind_cost_no_nodes():
    rules = hc.Switching(max_dwell=10**12, max_uses=10**9, max_switches=10**30)
    assert len(hc.Problem(SYSTEM, 50, 1, switching=rules).automaton.successor) <= 3


@pytest.mark.parametrize(
    "controller",
    ["branch-and-bound", "exact-dp", "greedy", {"name": "mpc", "inner": "branch-and-bound"}],
)
def test_an_automaton_past_its_limit_is_refused(controller):
    problem = hc.Problem(hc.SwitchedSystem(np.ones(9)), 200, 1, switching=hc.Switching(max_uses=50))
    with pytest.raises(hc.TooLargeError, match=r"100,000 nodes.*max_uses"):
        hc.solve(problem, 1, controller)
