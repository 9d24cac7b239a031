"""Figures, labels and legends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def literal(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def legend_beside(ax: Any, entries: Mapping[str, Any]) -> None:
    """Put a legend of handles, by label, to the right of the axes."""
    labels, columns = [literal(label) for label in entries], 1 + (len(entries) - 1) // 10
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    ax.legend(list(entries.values()), labels, ncols=columns, **place)


def new_axes(size: tuple[float, float], **grid: Any) -> Any:
    """Return the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained", **grid)[1]
