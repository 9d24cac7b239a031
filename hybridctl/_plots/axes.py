"""Figures, labels and legends."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hybridctl._errors import encodable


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


def new_axes(size: tuple[float, float], **grid: Any) -> Any:
    """Return the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained", **grid)[1]
