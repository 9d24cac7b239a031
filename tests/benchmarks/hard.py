"""Finely sampled plants and published cases, beside SCIP under the same limit."""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import table

import hybridctl as hc
from hybridctl import families

PEER = "miqp on SCIP"
LIMIT, SEEDS = 5, 10


def _race(problem, x0, gap, limit=LIMIT):
    """Return the cost, gap and seconds of each side. SCIP is given the benefit of its own bound."""
    ours = hc.solve(problem, x0, "branch-and-bound", gap=gap, time_limit=limit)
    try:
        peer = hc.solve(problem, x0, "miqp", solver="SCIP", gap=gap, time_limit=limit)
        claimed = max(peer.cost - peer.stats["solver_bound"], 0) / abs(peer.cost)
        seconds = peer.stats["solver_seconds"]
        theirs = peer.cost, claimed, seconds, peer.stats["solver_status"] == "optimal"
    except hc.SolverError:
        theirs = math.inf, math.inf, limit, False
    return (ours.cost, ours.gap, ours.stats["seconds"], ours.status == "optimal"), theirs


def _cells(cost, gap, seconds, _):
    return (
        ["none found", "-", f"{seconds:.3g}"]
        if cost == math.inf
        else [f"{cost:.9g}", f"{gap:.1e}", f"{seconds:.3g}"]
    )


def _losses(races):
    lost = []
    for name, (ours, theirs) in races.items():
        reasons = {
            "a dearer schedule": ours[0] > theirs[0] + 1e-6 * abs(theirs[0]),
            "a wider gap": not ours[3] and ours[1] > theirs[1],
            "a slower proof": theirs[3] and (not ours[3] or ours[2] > theirs[2]),
        }
        if any(reasons.values()):
            lost.append(f"{name} ({', '.join(reason for reason, so in reasons.items() if so)})")
    return f"Where we lose to SCIP: {'; '.join(lost) or 'nowhere in this table'}."


def cases(folder, races):
    from hybridctl._files import example_names

    files = sorted(Path(folder).glob("*.json")) if folder else []
    sources = {file.stem: file for file in files if file.stem != "expected"} or {
        name: name for name in example_names()
    }
    mine, rows = {}, []
    for name, source in sources.items():
        case = hc.load(source)
        ours, theirs = mine[f"`{name}`"] = _race(case.problem, case.x0, 1e-6)
        sizes = case.problem.system.n_states, case.problem.system.n_modes, case.problem.horizon
        rows.append([f"`{name}`", sizes, *_cells(*ours), *_cells(*theirs)])
    races |= mine
    return (
        f"Each side has {LIMIT} s to reach a gap of 1e-6. SCIP's time is the solver's alone, "
        "and its gap is by its own bound, even where no valid box makes that a proof. The plants' "
        "sources are in [methods](methods.md#benchmark-plants).\n\n"
        + table(["case", "(n, q, N)", "cost", "gap", "s", "SCIP's cost", "gap", "s"], rows)
        + f"\n\n{_losses(mine)}"
    )


def sampled(races):
    rows, mine = [], {}
    for n in (4, 6):
        group = {
            f"n = {n}, seed {seed}": _race(*families.sampled(n, 3, 50, seed), 1e-4)
            for seed in range(SEEDS)
        }
        mine |= group
        for label, side in zip(
            ("`branch-and-bound`", PEER), np.moveaxis(list(group.values()), 1, 0), strict=True
        ):
            _, gaps, seconds, proven = side.T
            figures = (
                f"{proven.sum():.0f} of {SEEDS}",
                f"{np.median(seconds):.2f} s",
                f"{np.median(gaps):.1e}",
                f"{gaps.max():.1e}",
            )
            rows.append([(n, 3, 50), f"{LIMIT} s", label, *figures])
    races |= mine
    header = [
        "(n, q, N)",
        "limit",
        "controller",
        "proven to 1e-4",
        "median time",
        "median gap",
        "widest gap",
    ]
    return (
        f"The family `sampled`, seeds 0 to {SEEDS - 1}: no more, as SCIP takes its whole limit on "
        f"each.\n\n{table(header, rows)}\n\n{_losses(mine)}"
    )


def picture(races, path):
    _, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for label, side in zip(
        ("branch-and-bound", PEER), zip(*races.values(), strict=True), strict=True
    ):
        times = sorted(seconds for _, _, seconds, proven in side if proven)
        ax.step(
            [1e-4, *times, 1.05 * LIMIT],
            [*range(len(times) + 1), len(times)],
            where="post",
            label=label,
        )
    ax.axhline(len(races), color="0.5", linestyle=":", label="all problems")
    ax.set(xscale="log", xlabel="seconds", ylabel="problems proven", xlim=(3e-4, 1.05 * LIMIT))
    ax.grid(alpha=0.25)
    ax.legend(loc="upper left", bbox_to_anchor=(0, 0.95))
    ax.figure.savefig(path, dpi=110)
    return f"The problems of the last two tables:\n\n![Problems proven against time]({path.name})"
