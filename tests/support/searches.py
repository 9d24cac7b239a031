"""Run the search, or one of its stages, with a tuning of the test's own."""

import math

from hybridctl_search import BranchAndBound
from hybridctl_search._scheduler import stage_class
from hybridctl_search._search import Search
from hybridctl_search._settings import Settings
from hybridctl_search._tuning import Tuning


def search_of(problem, x0, gap=1e-6, *, node_limit=math.inf, replanning=False, **tuning):
    """Return a search on which no stage has worked yet."""
    settings = Settings(gap, node_limit=node_limit, replanning=replanning, tuning=Tuning(**tuning))
    return Search(problem, x0, settings)


def stage_of(name, search):
    """Return a stage that is ready to run, or None if it has nothing for the problem."""
    stage = stage_class(name)(search)
    return stage if stage.share() else None


def tuned(**tuning):
    """Return the class of the controller with other tuning numbers."""
    return type("Tuned", (BranchAndBound,), {"_tuning": Tuning(**tuning)})
