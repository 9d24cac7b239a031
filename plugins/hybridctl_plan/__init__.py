"""What the built-in controllers do with one sequence of modes: price it, and steer along it.

Importing this package takes a while, so a plugin imports it inside `design`.
"""

from hybridctl_plan._policy import PlanPolicy
from hybridctl_plan._pricing import Pricer

__all__ = ["PlanPolicy", "Pricer"]
