"""Figures, labels and legends."""

from __future__ import annotations

import datetime
import importlib
from collections.abc import Mapping
from typing import Any

from hybridctl._errors import encodable
from hybridctl._time.clock import Clock


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics, or failing on it."""
    return encodable(text).replace("$", r"\$")


def legend_beside(ax: Any, entries: Mapping[str, Any]) -> None:
    """Put a legend of handles, by label, to the right of the axes."""
    labels, columns = [literal(label) for label in entries], 1 + (len(entries) - 1) // 10
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    legend = ax.legend(list(entries.values()), ["-"] * len(labels), ncols=columns, **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)  # before matplotlib 3.10, legend() drops a label that starts with _


def date_numbers(clock: Clock, count: int) -> Any:
    """Return a clock's times 0 to `count` - 1 as matplotlib counts dates."""
    dates = importlib.import_module("matplotlib.dates")
    return dates.date2num(clock._instants(count).astype("M8[us]"))


def show_dates(axes: Any, clock: Clock) -> None:
    """Label the time axis, which is in `date_numbers`, by a clock's zone."""
    dates = importlib.import_module("matplotlib.dates")
    zone = clock._zone or datetime.UTC
    for ax in axes:
        ax.xaxis_date(zone)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(zone))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    axes[-1].set_xlabel(f"time ({clock.timezone})" if clock.timezone else "time")


def new_axes(size: tuple[float, float], **grid: Any) -> Any:
    """Return the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained", **grid)[1]
