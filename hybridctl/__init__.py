"""Optimal control of discrete-time switched linear systems, with a proof."""

import importlib
from typing import TYPE_CHECKING

from hybridctl._arrays import Array, IntArray
from hybridctl._equations.expression import change, peak, positive, total
from hybridctl._equations.model import Model
from hybridctl._errors import (
    HybridctlError,
    InfeasibleError,
    PluginError,
    ProblemError,
    SolverError,
    TooLargeError,
    UnsupportedProblemError,
)
from hybridctl._files import Case, export, load, load_online, load_result, save
from hybridctl._loop.iosystem import to_iosystem
from hybridctl._loop.online import Online
from hybridctl._loop.result import Result, Status
from hybridctl._loop.simulator import Simulator, solve
from hybridctl._model.devices import Device
from hybridctl._model.features import Feature
from hybridctl._model.limits import Bounds, Constraint
from hybridctl._model.stacks import per_device, per_mode, per_step, periodic
from hybridctl._model.switching import Switching
from hybridctl._model.system import SwitchedSystem
from hybridctl._plots import plot, plot_regions
from hybridctl._problem.problem import Problem
from hybridctl._strategy.estimation import Estimator, Filter
from hybridctl._strategy.interfaces import (
    Action,
    Controller,
    Policy,
    Projection,
    Relaxation,
    Relaxed,
    Step,
)
from hybridctl._strategy.registry import available, hookimpl, make_controller, register
from hybridctl._time.clock import Clock

if TYPE_CHECKING:
    from hybridctl import analysis as analysis
    from hybridctl import study as study
else:

    def __getattr__(name):
        """Import `analysis` and `study` on first use, as the former loads scipy."""
        if name in ("analysis", "study"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__version__ = "0.2.0"

__all__ = [
    "Action",
    "Array",
    "Bounds",
    "Case",
    "Clock",
    "Constraint",
    "Controller",
    "Device",
    "Estimator",
    "Feature",
    "Filter",
    "HybridctlError",
    "InfeasibleError",
    "IntArray",
    "Model",
    "Online",
    "PluginError",
    "Policy",
    "Problem",
    "ProblemError",
    "Projection",
    "Relaxation",
    "Relaxed",
    "Result",
    "Simulator",
    "SolverError",
    "Status",
    "Step",
    "SwitchedSystem",
    "Switching",
    "TooLargeError",
    "UnsupportedProblemError",
    "available",
    "change",
    "export",
    "hookimpl",
    "load",
    "load_online",
    "load_result",
    "make_controller",
    "peak",
    "per_device",
    "per_mode",
    "per_step",
    "periodic",
    "plot",
    "plot_regions",
    "positive",
    "register",
    "save",
    "solve",
    "to_iosystem",
    "total",
]
