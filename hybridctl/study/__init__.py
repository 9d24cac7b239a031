"""Rank controllers against the proven optimum, over many problems."""

from hybridctl.study._problems import family
from hybridctl.study._rows import Row
from hybridctl.study._run import run
from hybridctl.study._summary import Study, Summary

__all__ = ["Row", "Study", "Summary", "family", "run"]
