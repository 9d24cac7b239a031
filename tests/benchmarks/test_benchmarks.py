"""The benchmarks' peer against enumeration, their plants, and how they judge a race."""

import math

import numpy as np
import pytest
from scipy.optimize import milp

import enumerator
import hybridctl as hc
from benchmarks import coefficients, peer, portfolio
from benchmarks.cases import converters, everyday, published
from benchmarks.common import Outcome
from benchmarks.program import SOLVERS
from exact import needs_scip
from mixtures import build, draw


@needs_scip
@pytest.mark.parametrize("hull", [True, False])
def test_the_peer_finds_the_enumerated_optimum(hull):
    compared = 0
    for seed in range(30):
        d = draw(seed)
        problem, x0 = build(d)
        try:
            form = peer.Form(problem, x0, (200, 200), hull)
        except NotImplementedError:
            continue
        found, best = SOLVERS[peer.free_solver(problem)](form, 1e-7, 20), enumerator.optimum(d)
        assert found.cost == pytest.approx(best, rel=1e-3, abs=1e-3), seed
        compared += best < math.inf
    assert compared >= 10


@pytest.mark.parametrize("name", coefficients.CASES)
def test_a_hand_written_program_with_moving_coefficients_has_the_same_optimum(name):
    problem, x0, program = coefficients.CASES[name](0, 24)
    best = milp(**program, options={"mip_rel_gap": 1e-7}).fun
    assert hc.solve(problem, x0).cost == pytest.approx(best, rel=2e-5)


def test_the_peer_reads_the_same_plant_without_listing_its_modes(monkeypatch):
    problem, x0 = everyday.home(0, 8)
    listing = peer.solve(problem, x0, "HiGHS").cost
    monkeypatch.setattr(peer, "LISTED", 1)
    assert peer.solve(problem, x0, "HiGHS").cost == pytest.approx(listing, rel=2e-4)


@needs_scip
@pytest.mark.parametrize(
    "make", [*everyday.KINDS, everyday.four_rooms], ids=lambda make: make.__name__
)
def test_the_toolbox_and_the_peer_agree_on_a_short_everyday_problem(make):
    problem, x0 = make(0, {everyday.chargers: 18, everyday.valves: 1}.get(make, 2))
    found = peer.solve(problem, x0, peer.free_solver(problem), everyday.BOXES.get(make))
    result = hc.solve(problem, x0, "miqp" if make is everyday.chargers else None, gap=1e-4)
    assert result.cost == pytest.approx(found.cost, rel=3e-4)


@pytest.mark.parametrize(
    ("make", "cost"),
    [
        (published.drive, 0.04569784968),
        (published.gears_by_speed, 3986.310018),
        (published.heat_pump_band, 2371.17),
        (published.reservoir, 75.036),
        (published.rotation, 44.140816),
        (published.satellite, 570.5273647),
        (published.soft_wall, 211.109863),
        (published.two_walls, 107.4826808),
    ],
)
def test_a_published_plant_has_its_known_optimum(make, cost):
    assert hc.solve(*make()).cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("make", [converters.buck_boost, converters.cuk])
def test_a_converter_must_switch_to_stay_in_its_band(make):
    assert np.count_nonzero(np.diff(hc.solve(*make(16)).modes)) >= 4


def test_a_race_is_judged_by_proofs_then_by_gaps_and_costs():
    def proof(seconds):
        return Outcome(seconds, 1, 0, True)

    races = {
        "level": (proof(1.6), proof(1), proof(0.4)),
        "slow": (proof(2), proof(1), None),
        "unproven": (Outcome(10, 1, 0.1), proof(8), None),
        "wider": (Outcome(10, 1, 0.2), Outcome(10, 1, 0.1), None),
        "dearer": (Outcome(10, 1.01, 0.1), Outcome(10, 1, 0.2), None),
        "ahead": (proof(2.5), Outcome(10), Outcome(10)),
    }
    sides = "hybridctl", "the free solver", "Gurobi"
    lines = portfolio.verdict({k: dict(zip(sides, x, strict=True)) for k, x in races.items()}, 10)
    assert [line.rpartition(": ")[2] for line in lines] == [
        "hybridctl 3 of 6, the free solver 3 of 6, Gurobi 1 of 2.",
        "slow, unproven.",
        "wider, dearer.",
        "1 on the 6 that it runs, and 1.59 on the 3 that it proves.",
        "1 on the 2 that it runs, and 4 on the 1 that it proves.",
    ]
