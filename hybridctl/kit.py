"""Building blocks for the authors of strategies.

`NormalForm` and `Automaton` are the types of `Problem.normal_form` and `Problem.automaton`.
"""

from hybridctl._arrays import check_count, check_flag, check_number
from hybridctl._errors import import_extra, overflow_error
from hybridctl._form.automaton import Automaton, Cursor
from hybridctl._form.normal_form import NormalForm
from hybridctl._model.weights import psd_root
from hybridctl._problem.windows import Windows
from hybridctl._strategy.interfaces import check_modes, check_relaxed, check_support
from hybridctl._strategy.registry import make_projection, make_relaxation

__all__ = [
    "Automaton",
    "Cursor",
    "NormalForm",
    "Windows",
    "check_count",
    "check_flag",
    "check_modes",
    "check_number",
    "check_relaxed",
    "check_support",
    "import_extra",
    "make_projection",
    "make_relaxation",
    "overflow_error",
    "psd_root",
]
