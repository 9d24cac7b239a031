"""The Kalman filter, with an optional estimate of the model's error."""

import hybridctl as hc
from hybridctl_kalman._filter import Kalman

__all__ = ["Kalman"]


@hc.hookimpl
def hybridctl_estimators() -> list[type[hc.Estimator]]:
    """Offer this package's estimators."""
    return [Kalman]
