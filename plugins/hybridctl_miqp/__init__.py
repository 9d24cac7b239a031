"""The mixed-integer form, for a general solver: the cross-check and the benchmarks' peer."""

import hybridctl as hc
from hybridctl_miqp._controller import MIQP

__all__ = ["MIQP"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [MIQP]
