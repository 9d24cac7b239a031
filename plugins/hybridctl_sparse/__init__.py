"""The four-stage method of Kreiss, Bako and Blanco, with its relaxations and projections."""

import hybridctl as hc
from hybridctl_sparse._four_stage import FourStage
from hybridctl_sparse._projections import Lookahead, MinNorm, SumUp
from hybridctl_sparse._relaxations import L1, GroupL2, LInf, Lmi, Penalty, ReweightedL2

__all__ = ["FourStage", "Penalty"]


@hc.hookimpl
def hybridctl_controllers() -> list[type[hc.Controller]]:
    """Offer this package's controllers."""
    return [FourStage]


@hc.hookimpl
def hybridctl_relaxations() -> list[type[hc.Relaxation]]:
    """Offer this package's relaxations."""
    return [ReweightedL2, GroupL2, L1, LInf, Lmi]


@hc.hookimpl
def hybridctl_projections() -> list[type[hc.Projection]]:
    """Offer this package's projections."""
    return [MinNorm, SumUp, Lookahead]
