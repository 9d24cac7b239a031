"""What a study's rows add up to."""

from __future__ import annotations

import math
import re
import statistics
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array
from hybridctl._files import disk
from hybridctl._files.text import as_ascii
from hybridctl._plots import legend_beside, new_axes
from hybridctl.study._rows import BROKE, SEED, Row, write_rows

THRESHOLDS = (1e-2, 1e-5, 1e-7, 1e-8, 1e-10, 0.0)  # the paper's
_ROUND_OFF = 1e-15  # an excess up to this counts as 0
_LEAST_SHOWN = 1e-4  # excess in the picture of a study of loops, where less is noise
_WIDTH = 80


class _Counts(NamedTuple):
    within: dict[float, float]
    failed: int
    unproven: int
    median_seconds: float


class Summary(_Counts):
    """One controller over a study.

    `within` maps each threshold to the percentage of the problems whose excess is at most that;
    a failure is within none. `unproven` counts the problems without a proven optimum.

    `mean_cost` is over the runs that did not fail. `std_cost` is their standard deviation from
    seed to seed, pooled over the problems, or None with one seed. `violated` counts the loops that
    broke a hard limit. These three are attributes only: as a tuple, it is
    ``(within, failed, unproven, median_seconds)``.
    """

    mean_cost: float | None = None
    std_cost: float | None = None
    violated: int = 0

    def _replace(self, /, **changes: Any) -> Summary:
        extras = {
            key: changes.pop(key, getattr(self, key))
            for key in ("mean_cost", "std_cost", "violated")
        }
        changed = super()._replace(**changes)
        vars(changed).update(extras)
        return changed

    def __repr__(self) -> str:
        extras = "".join(f", {key}={value!r}" for key, value in vars(self).items())
        return f"{super().__repr__()[:-1]}{extras})"


@dataclass(frozen=True, repr=False)
class Study:
    """The `rows` of a study, by problem and then by controller. Printed, it is the table.

    `loops` says that it is a study of loops, whose runs are measured against each other.
    """

    rows: tuple[Row, ...]
    loops: bool = False

    def _by_controller(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(row.controller, []).append(row)
        return groups

    def summary(self, thresholds: Sequence[float] = THRESHOLDS) -> dict[str, Summary]:
        """Return the paper's threshold table and the costs' spread, by controller."""
        return {
            label: Summary(
                {
                    t: 100 * float(np.mean(_excesses(rows) <= max(t, _ROUND_OFF)))
                    for t in thresholds
                },
                sum(row.cost is None for row in rows),
                sum(not row.proven for row in rows),
                statistics.median(row.seconds for row in rows),
            )._replace(**_spread(rows), violated=sum(row.message.startswith(BROKE) for row in rows))
            for label, rows in self._by_controller().items()
        }

    def _ranked(self) -> dict[str, Summary]:
        """Return the summaries by their shares in all, then by failures, excess and time.

        Loops go by failures, then by broken limits, and then by their mean cost's excess.
        """
        summaries, groups = self.summary(), self._by_controller()

        def rank(label: str) -> tuple[float, ...]:
            within, failed, _, seconds = summary = summaries[label]
            if self.loops:
                return failed, summary.violated, _paired_excess(groups[label])[0], seconds
            excess = float(np.median(_excesses(groups[label]).clip(_ROUND_OFF)))
            return -sum(within.values()), failed, excess, seconds

        return {label: summaries[label] for label in sorted(summaries, key=rank)}

    def table(self, published: Mapping[str, Sequence[float]] | None = None) -> str:
        """Return the summary as text, the best controller first.

        `published` adds rows of six percentages to the threshold table, by label.
        """
        summaries = self._ranked()
        lines = self._spreads(summaries) if self.loops else self._thresholds(summaries, published)
        for note in self._notes(summaries):
            lines += textwrap.wrap(
                as_ascii(note), _WIDTH, initial_indent="* ", subsequent_indent="  "
            )
        return "\n".join(lines)

    def _spreads(self, summaries: Mapping[str, Summary]) -> list[str]:
        groups, layout = self._by_controller(), "{:>11}{:>10}{:>10}{:>8}{:>6}{:>7}{:>7}".format
        heads = "mean cost", "std", "excess %", "+-", "broke", "failed", "ms"
        rows = [(f"{len(self.rows) // len(summaries)} runs each", layout(*heads))]
        for label, x in summaries.items():
            excess, error = _paired_excess(groups[label])
            figures = (x.mean_cost, 5), (x.std_cost, 3), (100 * excess, 3), (100 * error, 2)
            cells = ["-" if v is None or not np.isfinite(v) else f"{v:.{k}g}" for v, k in figures]
            rows.append((label, layout(*cells, x.violated, x.failed, _ms(x.median_seconds))))
        return _lines(rows)

    def _thresholds(
        self, summaries: Mapping[str, Summary], published: Mapping[str, Sequence[float]] | None
    ) -> list[str]:
        heads = [f"{t:.0e}".replace("e-0", "e-") if t else "0" for t in THRESHOLDS]
        count = len(self.rows) // len(summaries)
        rows = [(f"% of {count} within", [*heads, " failed", "ms"])]
        for label, (within, failed, _, seconds) in summaries.items():
            cells = [f"{np.floor(share * 10 + 1e-9) / 10:.1f}" for share in within.values()]
            rows.append((label, [*cells, f"{failed:>7}", _ms(seconds)]))
        rows += [(label, [f"{x:.1f}" for x in row]) for label, row in (published or {}).items()]
        return _lines(
            [
                (label, "".join(f"{x:>6}" for x in row[:7]) + f" {''.join(row[7:]):>6}")
                for label, row in rows
            ]
        )

    def _notes(self, summaries: Mapping[str, Summary]) -> Iterator[str]:
        groups = self._by_controller()
        for label in (label for label, summary in summaries.items() if summary.failed):
            messages = (row.message for row in groups[label] if row.cost is None and row.message)
            yield f"{label}: {next(messages, '')}"
        if self.loops:
            yield "The excess is over the best run on the same draws, with its standard error."
        elif unproven := max(summary.unproven for summary in summaries.values()):
            yield (
                f"{unproven} of the problems have no proven optimum. There, the excess is over the "
                "best cost that the reference found."
            )

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the share of the problems within each excess, and return the Axes."""
        ax = new_axes((8, 4)) if ax is None else ax
        groups, entries = self._by_controller(), {}
        for j, (label, rows) in enumerate(groups.items()):
            excesses = np.sort(_excesses(rows).clip(_ROUND_OFF))
            levels = np.unique([_ROUND_OFF, *excesses[np.isfinite(excesses)], 1.0])
            shares = 100 * np.searchsorted(excesses, levels, "right") / len(rows)
            style = ("-", "--", "-.", ":")[j % 4]
            (entries[label],) = ax.step(levels, shares, style, where="post")
        unproven = sum(not row.proven for row in rows)
        caveat = f" ({unproven} of {len(rows)} not proven)" if unproven else ""
        over = "the best run on the same draws" if self.loops else f"the optimum{caveat}"
        ax.set(xscale="log", xlabel=f"relative excess over {over}", ylim=(0, 102))
        ax.set_xlim(left=_LEAST_SHOWN if self.loops else None)
        ax.set_ylabel(f"{'runs' if self.loops else 'problems'} within it (%)")
        ax.grid(alpha=0.25)
        legend_beside(ax, entries)
        return ax

    def to_csv(self, path: disk.FileName) -> None:
        """Write the rows to a file."""
        write_rows(disk.as_path(path), self.rows)

    def __repr__(self) -> str:
        return self.table()


def _excesses(rows: list[Row]) -> Any:
    return np.array([np.inf if row.excess is None else row.excess for row in rows])


def _by_problem(rows: list[Row]) -> list[Array]:
    """Return the costs and the references (2, seeds) of each problem's finished runs."""
    groups: dict[str, list[tuple[float, float | None]]] = {}
    for row in rows:
        if row.cost is not None:
            label = re.sub(rf"{SEED}\d+$", "", row.problem)
            groups.setdefault(label, []).append((row.cost, row.reference))
    return [np.array(group, float).T for group in groups.values()]


def _spread(rows: list[Row]) -> dict[str, float | None]:
    """Return the mean cost, and its standard deviation from seed to seed."""
    groups = [costs for costs, _ in _by_problem(rows)]
    if not groups:
        return {}
    squares, freedom = sum(x.var() * len(x) for x in groups), sum(len(x) - 1 for x in groups)
    std = math.sqrt(squares / freedom) if freedom else None
    return {"mean_cost": float(np.concatenate(groups).mean()), "std_cost": std}


def _paired_excess(rows: list[Row]) -> tuple[float, float]:
    """Return the mean excess and its standard error, as shares of each problem's mean reference."""
    with np.errstate(all="ignore"):
        parts = [
            np.where(costs == best, 0, (costs - best) / np.abs(best).mean())
            for costs, best in _by_problem(rows)
        ]
        if not parts:
            return math.inf, math.nan
        variance = sum(x.var() / (len(x) - 1) for x in parts)
        return float(np.mean([x.mean() for x in parts])), math.sqrt(variance) / len(parts)


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.{1 if seconds < 1 else 0}f}"


def _lines(rows: list[tuple[str, str]]) -> list[str]:
    """Lay out labels and their figures. A label too long to have them beside it is above them."""
    width = min(max(len(label) for label, _ in rows), _WIDTH - len(rows[0][1]))
    return [
        (f"{label:<{width}}" if len(label) <= width else f"{label}\n{'':<{width}}") + text.rstrip()
        for label, text in rows
    ]
