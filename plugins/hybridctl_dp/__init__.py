"""Dynamic programming over sets of Riccati matrices: a feedback law for every state."""

import hybridctl as hc
from hybridctl_dp._finite import ExactDP, PrunedDP
from hybridctl_dp._infinite import InfiniteHorizon

__all__ = ["ExactDP", "InfiniteHorizon", "PrunedDP"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [ExactDP, PrunedDP, InfiniteHorizon]
