"""Problems where prices push against a target far ahead, and HiGHS's advice on them."""

import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
import mixtures
from hybridctl_miqp import parts
from hybridctl_search import _advice, _layers
from hybridctl_search._budget import Budget
from hybridctl_search._state import Search

TARIFF = 0.2 + 0.1 * np.sin(np.arange(24) / 3) + 0.02 * np.cos(np.arange(24) * 2.3)


def chargers(target, count=3):
    """Cars that share a feeder of 25 A, for 24 steps."""
    devices = [hc.Device(str(j), np.eye(count)[j], (0, 6, 10, 16)) for j in range(count)]
    problem = hc.Problem(
        hc.SwitchedSystem(np.eye(count), devices=devices),
        24,
        level_price=np.outer(TARIFF, np.ones(count)),
        constraints=[hc.Constraint(levels=np.ones(count), max=25)],
        terminal=[hc.Constraint(x=np.eye(count), min=target)],
    )
    return problem, np.zeros(count)


def advised(problem, x0):
    search = Search(problem, x0, 1e-6, Budget())
    assert not _advice.stage(search).run(math.inf)
    return search


def test_the_layers_bound_sees_a_shared_feeder():
    search = Search(*chargers(120), 1e-6, Budget())
    _layers.stage(search).run(1e-9)
    # No mode draws between 22 and 25 A, so the 360 are bought at 22 in the cheapest steps.
    relaxed = np.sort(TARIFF) @ np.clip(360 - 22 * np.arange(24), 0, 22)
    assert search.bound == pytest.approx(relaxed, rel=1e-4)


def test_targets_past_what_the_feeder_can_give_are_infeasible():
    with pytest.raises(hc.InfeasibleError, match="terminal set"):
        hc.solve(*chargers(24 * 22 / 3 + 1), node_limit=10**6, time_limit=None)


def test_the_advice_is_a_best_schedule_and_claims_no_bound():
    search = advised(*chargers(60))
    assert search.cost == pytest.approx(hc.solve(*chargers(60), "miqp").cost, rel=2e-4)
    assert search.bound == -math.inf


def test_a_square_is_seen_by_its_tangents():
    """Without R the unit earns 10 for a running cost of 6. With it, it earns only 2.5."""
    system = hc.SwitchedSystem(1, B=1, devices=[hc.Device("unit", 0)])
    limits = {
        "bounds": hc.Bounds(u_min=0, u_max=10),
        "constraints": [hc.Constraint(u=1, levels=-10, max=0)],
    }
    for R, mode in ((1e-3, 1), (0.2, 0)):
        problem = hc.Problem(system, 5, R=R, u_price=-1, level_price=6, **limits)
        assert advised(problem, np.zeros(1)).modes.tolist() == [mode] * 5


@pytest.mark.parametrize("seed", range(60))
def test_advice_on_any_mixture_is_priced_at_its_true_cost(seed):
    d = mixtures.draw(9000 + seed, without={"singular R"}, share=0.5)
    if costs := enumerator.all_costs(d):
        search = advised(*mixtures.build(d))
        if search.modes is not None:
            assert search.cost == pytest.approx(costs[tuple(search.modes)], rel=1e-6, abs=1e-7)


def test_bad_advice_is_not_taken(monkeypatch):
    monkeypatch.setattr(parts, "suggest", lambda *_: np.full(24, 63))  # every car at 16 A
    assert advised(*chargers(60)).modes is None


def test_a_search_with_an_open_gap_asks_once_and_one_with_a_node_limit_never(monkeypatch):
    asked = []
    monkeypatch.setattr(parts, "suggest", lambda *_: asked.append(1))
    monkeypatch.setattr(_advice, "too_soon_for_advice", lambda _: False)
    monkeypatch.setattr(_advice, "NARROW_GAP", 0)
    monkeypatch.setattr(_advice, "WIDE_GAP", 0)
    hc.solve(*chargers(121), node_limit=5_000_000, time_limit=None)
    assert not asked
    hc.solve(*chargers(121), time_limit=60, callback=lambda _: bool(asked))
    assert len(asked) == 1
