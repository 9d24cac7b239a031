"""The baselines that papers compare with."""

import hybridctl as hc
from hybridctl_baselines._controllers import FixedSequence, Greedy

__all__ = ["FixedSequence", "Greedy"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [FixedSequence, Greedy]
