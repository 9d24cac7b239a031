"""The search of the tree of prefixes, with its tables, beams and local search."""

from __future__ import annotations

from hybridctl_search._state import Search, Stage
from hybridctl_search._tree.escalation import Escalation


def stage(search: Search) -> Stage | None:
    """Return the tree's stage of a search."""
    return Escalation(search)
