"""What each stage, beam and table of the search gains: the same solves with it and without."""

import functools
import math
import time

import hybridctl as hc
from benchmarks import houses, limits
from benchmarks.cases import converters, everyday, published
from benchmarks.common import GAP, Outcome, geometric_mean, prepare, table
from hybridctl import families
from hybridctl_search._settings import STAGE_NAMES
from searches import tuned


def _draws(make, count):
    return {f"{make.__name__}_{seed}": functools.partial(make, seed) for seed in range(count)}


def _named(*makers):
    return {make.__name__: make for make in makers}


def sampled(seed):
    return families.sampled(4, 3, 50, seed)


FREE = _draws(sampled, 3) | _named(published.three_actuators, published.two_unstable)
LIMITED = _draws(limits.saturated_plant, 3) | _draws(everyday.thrusters, 2)
LIMITED |= _draws(everyday.one_actuator, 1) | _draws(everyday.valves, 1)
GUARDED = _named(published.soft_wall, published.two_walls, published.gears_by_speed)
GUARDED |= {"wall_60": lambda: published.example("wall", horizon=60)}
LONG_LIMITED = {"thrusters_120": lambda: everyday.thrusters(0, 120)}
LARGE = {"sampled_10_states": lambda: families.sampled(10, 4, 100, 0)}
SATURATED = {f"saturated_plant_{x}": functools.partial(limits.saturated_plant, x) for x in (13, 19)}
TWO_HEATERS = {f"house_{x}": functools.partial(houses.house, x) for x in (9, 11)}
HOUSES = _draws(houses.house, 3) | _named(published.heat_pump_band)
SHORT = {"drive": published.drive, "boost_20": lambda: converters.boost(20)}
LONG = {"boost_200": lambda: converters.boost(200), "fuller": published.fuller}
NO_INPUT = _named(published.heating, published.heat_pump_staged)
PRICED = _draws(everyday.battery_wear, 1) | _draws(everyday.chargers, 1)

# What is left out: the problems on which it runs, and the tuning that leaves it out.
STAGES = {
    "tangent": SHORT | NO_INPUT,
    "highs": PRICED | _draws(everyday.gears_far, 2),
    "tree": _named(published.two_mode, published.gears_by_speed),
    "guards": _draws(everyday.obstacles, 2),
    "grid": LONG,
    "diagram": HOUSES,
    "planes": _named(published.drugs_final, published.drugs_total),
    "hull": _named(published.growth),
    "annealing": _draws(everyday.radiators, 1),
}
PARTS = {
    "tree: reachable boxes": (GUARDED, {"narrowing": False}),
    "tree: beam": (FREE | LIMITED, {"beam": False}),
    "tree: beam under feedback": (GUARDED | LONG_LIMITED, {"feedback_beam": False}),
    "tree: beam by QPs": (LIMITED | SATURATED, {"qp_beam_width": 0}),
    "tree: local search": (FREE | LARGE, {"local_search": False}),
    "tree: tables with priced limits": (GUARDED | LIMITED, {"priced_tables": False}),
    "tree: LMI tables": (FREE, {"lmi_depths": ()}),
    "tree: LMI tables after the first": (FREE | LIMITED, {"lmi_depths": (0,)}),
    "diagram: boxes along eigenvectors": (HOUSES | TWO_HEATERS, {"eigenvector_boxes": False}),
}


def _solve(case, limit, stages=None, **tuning):
    controller = tuned(**tuning)(gap=GAP, time_limit=limit, stages=stages)
    problem, started = case[0].replace(), time.perf_counter()
    try:
        result = hc.solve(problem, case[1], controller)
    except (hc.SolverError, hc.UnsupportedProblemError):
        return Outcome(limit)
    seconds, left = time.perf_counter() - started, result.gap
    return Outcome(seconds, result.cost, 1e9 if left is None else left, result.status == "optimal")


def _gain(a, b):
    """Rank what `a` has over `b`: a proof, then a lower cost, then the time or the gap."""
    cheaper = b.cost > a.cost + 0.01 * abs(a.cost)
    return a.proven > b.proven, cheaper, b.rank()[1] / a.rank()[1] if a.proven == b.proven else 0


def _shown(outcome):
    return (
        str(outcome)
        if outcome.proven or outcome.cost == math.inf
        else ", cost ".join(outcome.cells())
    )


def gains(limit=1.5):
    @functools.cache
    def whole(make):
        prepare((case := make())[0])
        return case, min((_solve(case, limit) for _ in range(2)), key=Outcome.rank)

    def effort(outcome):
        return outcome.seconds if outcome.proven else limit

    trials = {
        f"`{name}`": (cases, {"stages": [x for x in STAGE_NAMES if x != name]})
        for name, cases in STAGES.items()
    }
    rows = []
    for part, (cases, without) in (trials | PARTS).items():
        runs = {x: (whole(y)[1], _solve(whole(y)[0], limit, **without)) for x, y in cases.items()}
        ratios = {name: effort(b) / effort(a) for name, (a, b) in runs.items()}
        most = max(runs, key=lambda name: _gain(*runs[name]))
        mean = f"{geometric_mean(list(ratios.values())):.2f}"
        rows.append([part, len(cases), mean, f"`{most}`", *map(_shown, runs[most])])
    header = ["left out", "problems", "time, without over with", "it gains most on"]
    return (
        "Each stage, beam and table is left out in turn, on problems of the kinds that it runs on. "
        f"The ratio is a geometric mean of the times to a gap of 1e-4, in which no proof in "
        f"{limit} s counts as {limit} s.\n\n{table([*header, 'with', 'without'], rows)}"
    )
