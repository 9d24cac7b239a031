"""The default controller beside general solvers, on everyday problems and on large ones."""

import json
from pathlib import Path

import hybridctl as hc
from benchmarks import peer
from benchmarks.cases import converters, everyday, published
from benchmarks.common import GAP, geometric_mean, listed, ours, table, theirs
from benchmarks.versions import Process


def drawn(draws=2):
    """Return a problem, its x0, the peer's box and no known cost, by name."""
    return {
        f"{make.__name__}_{seed}": (*make(seed), everyday.BOXES.get(make), None)
        for make in everyday.KINDS
        for seed in range(draws)
    }


def from_folder(folder):
    """Likewise for each NAME.json that expected.json lists, with its "big" and its "cost"."""
    expected = json.loads(Path(folder, "expected.json").read_text("utf-8"))
    cases = {name: hc.load(Path(folder, f"{name}.json")) for name in expected}
    return {
        name: (case.problem, case.x0, expected[name].get("big"), expected[name].get("cost"))
        for name, case in cases.items()
    }


def _false_bounds(name, outcomes, known):
    """Yield each side whose bound is above the cost of a known schedule."""
    costs = [x.cost for x in outcomes.values() if x] + ([] if known is None else [known])
    for side, x in outcomes.items():
        if x and x.cost - x.gap * abs(x.cost) > min(costs) + 1e-5 * abs(min(costs)):
            yield f"{name} ({side})"


def verdict(races, limit):
    """Sum up the Outcomes, or None, of "hybridctl", "the free solver" and "Gurobi" by problem."""
    us, *others = sides = list(next(iter(races.values())))
    pairs = {x: {name: (r[us], r[x]) for name, r in races.items() if r[x]} for x in sides}
    counts = [
        f"{side} {sum(b.proven for _, b in ran.values())} of {len(ran)}"
        for side, ran in pairs.items()
        if ran
    ]
    lines = [f"Proven: {', '.join(counts)}."]
    if free := pairs.get("the free solver"):
        slow = (
            name
            for name, (a, b) in free.items()
            if b.proven and not (a.proven and a.seconds <= 1.5 * b.seconds + 0.2)
        )
        worse = (
            name
            for name, (a, b) in free.items()
            if not b.proven and (a.gap > b.gap or a.cost > b.cost + GAP * abs(b.cost))
        )
        lines += [
            f"The free solver proves it, and we take over 1.5 times its time plus 0.2 s: "
            f"{listed(slow)}.",
            f"It does not, and our gap is wider or our cost higher by over 1e-4: {listed(worse)}.",
        ]
    for side in filter(pairs.get, others):
        both = pairs[side].values()
        ratios = [(a.seconds if a.proven else limit) / min(b.seconds, limit) for a, b in both]
        closed = [ratio for ratio, (_, b) in zip(ratios, both, strict=True) if b.proven]
        more = (
            f", and {geometric_mean(closed):.3g} on the {len(closed)} that it proves"
            if closed
            else ""
        )
        lines += [
            f"Our time over that of {side}, in the geometric mean: {geometric_mean(ratios):.3g} "
            f"on the {len(ratios)} that it runs{more}."
        ]
    return lines


def _race(cases, limit, peers):
    races, rows, false = {}, [], []
    for name, (problem, x0, box, known) in cases.items():
        race = races[f"`{name}`"] = {"hybridctl": ours(problem, x0, limit)}
        if peers:
            race["the free solver"] = theirs(problem, x0, peer.free_solver(problem), limit, box)
            race["Gurobi"] = theirs(problem, x0, "Gurobi", limit, box)
        false += _false_bounds(f"`{name}`", race, known)
        cells = (cell for x in race.values() for cell in (x.cells() if x else "--"))
        rows.append([f"`{name}`", *cells])
        print(*rows[-1], sep="  ", flush=True)
    header = ["problem", *(word for side in race for word in (side, "cost"))]
    return table(header, rows), races, false


def problems(folder=None, peers=True, limit=10, draws=2):
    cases = from_folder(folder) if folder else drawn(draws)
    figures, races, false = _race(cases, limit, peers)
    lines = [*verdict(races, limit), f"A bound above a known schedule's cost: {listed(false)}."]
    source = folder or "tests/benchmarks/cases/everyday.py"
    return (
        f"{len(cases)} problems from `{source}`: the time to a gap of 1e-4, or the gap after "
        f"{limit} s, and the cost. Ours is the whole call of the default controller. The free "
        "solver is HiGHS, or SCIP for a quadratic cost. A peer's time is its solver's alone, at "
        "its defaults, on the tight form of `tests/benchmarks/peer.py`. Gurobi gets big-M rows "
        "where its licence refuses the hull, and a dash where it refuses both. The sides run one "
        f"at a time, and in the means no proof counts as {limit} s.\n\n{figures}\n\n"
        + "\n".join(f"- {line}" for line in lines)
    )


def many_units(units=40, peers=True, limit=10):
    case = {f"{units} units": (*everyday.commitment(0, units=units), None, None)}
    return (
        f"A unit commitment over 24 steps: the time to a gap of 1e-4, or the gap after {limit} s, "
        f"timed as the everyday problems are.\n\n{_race(case, limit, peers)[0]}"
    )


def many_pumps(pumps=14, N=96, limit=2):
    pair = f"everyday.small_pumps(0, {N}, {pumps})"
    with Process() as fresh:
        fresh(f"hc.kit.make_default(p := {pair}[0]).prepare(p)")
        seconds, cost, gap, _ = fresh(f"solve({pair}, gap={GAP}, time_limit={limit})")
        megabytes = fresh("megabytes()")
    return (
        f"The manual's house with {pumps} small pumps, over {N} steps, in a new process and with "
        f"a limit of {limit} s: the call takes {seconds:.2f} s and ends at a cost of {cost:.5g} "
        f"and a gap of {gap:.1e}. The process peaks at {megabytes:.0f} MB."
    )


def long_horizons(N=200, limit=5):
    runs = [(make, N, 1e-3) for make in (converters.boost, converters.buck_boost, converters.cuk)]
    runs += [(converters.thermostat, 5 * N, GAP), (published.growth, N, GAP)]
    rows = [
        [f"`{make.__name__}`", f"{steps:,}", f"{gap:.0e}", *ours(*make(steps), limit, gap).cells()]
        for make, steps, gap in runs
    ]
    rows += [["`four_rooms`", 24, f"{GAP:.0e}", *ours(*everyday.four_rooms(0), limit).cells()]]
    return (
        "Three converters, the thermostat of the [modelling page](modelling.md), the worst "
        "schedule of two oscillators, and four rooms whose valves multiply the states. The time "
        f"is the default controller's whole call, which has a limit of {limit} s.\n\n"
        + table(["plant", "N", "gap asked", "time, or gap left", "cost"], rows)
    )


def deadlines(factor=10, limit=1):
    rows, late = [], []
    for make in everyday.KINDS:
        N = factor * make(0)[0].horizon
        outcome = ours(*make(0, N), limit)
        end = "proven" if outcome.proven else outcome
        rows.append([f"`{make.__name__}`", N, f"{outcome.seconds:.2f} s", end])
        late += rows[-1][:1] * (outcome.seconds > 1.1 * limit + 0.2)
    return (
        f"Each everyday kind at {factor} times its usual horizon, with `time_limit={limit}` and a "
        f"gap of 1e-4.\n\n{table(['kind', 'N', 'whole call', 'result'], rows)}\n\n"
        f"More than 10% plus 0.2 s over the limit: {listed(late)}."
    )
