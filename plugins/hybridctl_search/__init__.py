"""Branch and bound over mode sequences, with bounds from tables of quadratics."""

import hybridctl as hc
from hybridctl_search._controller import BranchAndBound
from hybridctl_search._settings import Progress

__all__ = ["BranchAndBound", "Progress"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [BranchAndBound]
