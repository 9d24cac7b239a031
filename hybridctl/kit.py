"""Building blocks for the authors of strategies.

`NormalForm`, `Automaton`, `Terms`, `Rows`, `Factors` and `Track` are the types of a Problem's
`normal_form`, `automaton`, `terms`, `rows`, `factors` and `tracks`.
"""

from hybridctl import _tolerances as tolerances
from hybridctl._arrays import check_count, check_flag, check_number
from hybridctl._errors import import_extra, overflow_error, suggest
from hybridctl._form.automaton import Automaton, Cursor
from hybridctl._form.horizon_rules import Track
from hybridctl._form.normal_form import NormalForm
from hybridctl._form.rows import Rows
from hybridctl._form.terms import Terms
from hybridctl._loop.design import with_drift
from hybridctl._loop.observer import design_filter
from hybridctl._loop.simulator import replay
from hybridctl._loop.stepper import idle_action
from hybridctl._model.factors import Factors, psd_root
from hybridctl._problem.by_device import DeviceForm, device_form, nearest_mode
from hybridctl._problem.conflict import explain_conflict
from hybridctl._problem.explain import explain_infeasible
from hybridctl._problem.problem import repriced_form
from hybridctl._problem.relaxing import least_violation, widened
from hybridctl._problem.sizes import scales
from hybridctl._problem.sources import Sources, sources
from hybridctl._problem.windows import Windows
from hybridctl._strategy.compilation import eager_compilation
from hybridctl._strategy.default import make_default
from hybridctl._strategy.estimation import NoiseModel, Observed
from hybridctl._strategy.interfaces import check_listed, check_modes, check_relaxed, check_support
from hybridctl._strategy.registry import make_estimator, make_projection, make_relaxation
from hybridctl._strategy.wiring import Wiring

__all__ = [
    "Automaton",
    "Cursor",
    "DeviceForm",
    "Factors",
    "NoiseModel",
    "NormalForm",
    "Observed",
    "Rows",
    "Sources",
    "Terms",
    "Track",
    "Windows",
    "Wiring",
    "check_count",
    "check_flag",
    "check_listed",
    "check_modes",
    "check_number",
    "check_relaxed",
    "check_support",
    "design_filter",
    "device_form",
    "eager_compilation",
    "explain_conflict",
    "explain_infeasible",
    "idle_action",
    "import_extra",
    "least_violation",
    "make_default",
    "make_estimator",
    "make_projection",
    "make_relaxation",
    "nearest_mode",
    "overflow_error",
    "psd_root",
    "replay",
    "repriced_form",
    "scales",
    "sources",
    "suggest",
    "tolerances",
    "widened",
    "with_drift",
]
