"""Model predictive control around any controller."""

import hybridctl as hc
from hybridctl_mpc._controller import MPC

__all__ = ["MPC"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [MPC]
