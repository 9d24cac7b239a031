"""Guarantees: stability under switching, terminal sets for "mpc", and the best steady cycle."""

from hybridctl.analysis._cycle import Cycle, best_cycle
from hybridctl.analysis._growth import GrowthRate, growth_rate
from hybridctl.analysis._terminal import with_terminal

__all__ = ["Cycle", "GrowthRate", "best_cycle", "growth_rate", "with_terminal"]
