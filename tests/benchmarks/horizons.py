"""Long horizons with no continuous input, beside HiGHS and Gurobi."""

import numpy as np

from benchmarks.cases import published
from benchmarks.common import listed, ours, solvers, table, theirs
from benchmarks.houses import house

_TERMS = (
    "Each side has {} s to reach a gap of 1e-4. Our time is the default controller's whole call. "
    "A peer's is its solver's alone, on the form of `tests/benchmarks/peer.py`."
)


def _race(problems, peers, limit):
    """Return the outcomes of each side, by the name of each (problem, x0)."""
    return {
        name: {"hybridctl": ours(*pair, limit)} | {x: theirs(*pair, x, limit) for x in peers}
        for name, pair in problems.items()
    }


def _losses(races):
    lost = (
        f"{name} ({side}: {x}; ours: {race['hybridctl']})"
        for name, race in races.items()
        for side, x in race.items()
        if x and x.rank() < race["hybridctl"].rank()
    )
    return f"Where a peer is ahead: {listed(lost)}."


def cases(limit=3):
    plants = {
        "`heat_pump_band`, N = 96": published.heat_pump_band(96),
        "`heat_pump_band`, N = 192": published.heat_pump_band(192),
        "`reservoir`": published.reservoir(),
    }
    peers = solvers("HiGHS", "Gurobi")
    races = _race(plants, peers, limit)
    rows = [[name, *(x or "-" for x in race.values())] for name, race in races.items()]
    alone = [published.heat_pump_staged, published.drugs_final, published.drugs_total]
    rows += [[f"`{make.__name__}`", ours(*make(), limit), *"-" * len(peers)] for make in alone]
    return (
        f"{_TERMS.format(limit)} The last three are ours alone: one has a quadratic cost, and two "
        f"have no box.\n\n{table(['case', 'hybridctl', *peers], rows)}\n\n{_losses(races)}"
    )


def houses(count=12, limit=2):
    plants = {f"seed {seed}": house(seed) for seed in range(count)}
    races, rows = _race(plants, ["HiGHS"], limit), []
    for heaters in (1, 2):
        names = [name for name, x in plants.items() if len(x[0].system.devices) == heaters]
        for side in ("hybridctl", "HiGHS") if names else ():
            own = [races[name][side] for name in names]
            seconds = np.median([x.seconds if x.proven else limit for x in own])
            proven, worst = sum(x.proven for x in own), max(x.gap for x in own)
            rows.append(
                [heaters, side, f"{proven} of {len(own)}", f"{seconds:.3g}", f"{worst:.1e}"]
            )
    header = ["heaters", "", "proven", "median s", "widest gap"]
    return (
        f"{count} houses from `tests/benchmarks/houses.py`: 1 to 4 states, N = 96 or 192, hard or "
        f"soft bands. {_TERMS.format(limit)} A solve with no proof counts as {limit} s.\n\n"
        f"{table(header, rows)}\n\n{_losses(races)}"
    )
