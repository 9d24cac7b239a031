"""What a study's rows add up to."""

from __future__ import annotations

import statistics
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridctl._files import disk
from hybridctl._files.text import as_ascii
from hybridctl._plots import legend_beside, new_axes
from hybridctl.study._rows import Row, write_rows

THRESHOLDS = (1e-2, 1e-5, 1e-7, 1e-8, 1e-10, 0.0)  # the paper's
_ROUND_OFF = 1e-15  # an excess up to this counts as 0
_WIDTH = 80


class Summary(NamedTuple):
    """One controller over a study.

    `within` maps each threshold to the percentage of the problems whose excess is at most that;
    a failure is within none. `unproven` counts the problems without a proven optimum.
    """

    within: dict[float, float]
    failed: int
    unproven: int
    median_seconds: float


@dataclass(frozen=True, repr=False)
class Study:
    """The `rows` of a study, by problem and then by controller. Printed, it is the table."""

    rows: tuple[Row, ...]

    def _by_controller(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(row.controller, []).append(row)
        return groups

    def summary(self, thresholds: Sequence[float] = THRESHOLDS) -> dict[str, Summary]:
        """Return the paper's threshold table, by controller."""
        return {
            label: Summary(
                {
                    t: 100 * float(np.mean(_excesses(rows) <= max(t, _ROUND_OFF)))
                    for t in thresholds
                },
                sum(row.cost is None for row in rows),
                sum(not row.proven for row in rows),
                statistics.median(row.seconds for row in rows),
            )
            for label, rows in self._by_controller().items()
        }

    def _ranked(self) -> dict[str, Summary]:
        """Return the summaries by their shares in all, then by failures, excess and time."""
        summaries, groups = self.summary(), self._by_controller()

        def rank(label: str) -> tuple[float, ...]:
            within, failed, _, seconds = summaries[label]
            excess = float(np.median(_excesses(groups[label]).clip(_ROUND_OFF)))
            return -sum(within.values()), failed, excess, seconds

        return {label: summaries[label] for label in sorted(summaries, key=rank)}

    def table(self, published: Mapping[str, Sequence[float]] | None = None) -> str:
        """Return the summary as text, the best controller first.

        `published` adds rows of six percentages, by label.
        """
        summaries = self._ranked()
        heads = [f"{t:.0e}".replace("e-0", "e-") if t else "0" for t in THRESHOLDS]
        count = len(self.rows) // len(summaries)
        rows = [(f"% of {count} within", [*heads, " failed", "ms"])]
        for label, (within, failed, _, seconds) in summaries.items():
            cells = [f"{np.floor(share * 10 + 1e-9) / 10:.1f}" for share in within.values()]
            time = f"{1000 * seconds:.{1 if seconds < 1 else 0}f}"
            rows.append((label, [*cells, f"{failed:>7}", time]))
        rows += [(label, [f"{x:.1f}" for x in row]) for label, row in (published or {}).items()]
        lines = _lines(rows)
        for note in self._notes(summaries):
            lines += textwrap.wrap(
                as_ascii(note), _WIDTH, initial_indent="* ", subsequent_indent="  "
            )
        return "\n".join(lines)

    def _notes(self, summaries: Mapping[str, Summary]) -> Iterator[str]:
        groups = self._by_controller()
        for label in (label for label, summary in summaries.items() if summary.failed):
            yield f"{label}: {next((row.message for row in groups[label] if row.message), '')}"
        if unproven := max(summary.unproven for summary in summaries.values()):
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
        ax.set(xscale="log", xlabel=f"relative excess over the optimum{caveat}", ylim=(0, 102))
        ax.set_ylabel("problems within it (%)")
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


def _lines(rows: list[tuple[str, list[str]]]) -> list[str]:
    """Lay out labels and their cells. A label too long to have them beside it stands above them."""
    figures = [
        "".join(f"{cell:>6}" for cell in row[:7]) + f" {''.join(row[7:]):>6}" for _, row in rows
    ]
    width = min(max(len(label) for label, _ in rows), _WIDTH - len(figures[0]))
    return [
        (f"{label:<{width}}" if len(label) <= width else f"{label}\n{'':<{width}}") + text.rstrip()
        for (label, _), text in zip(rows, figures, strict=True)
    ]
