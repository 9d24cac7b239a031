"""Compare two problems by all that they show."""

import numpy as np

import hybridctl as hc
from hybridctl._files.documents import document_of

_SYSTEM = ("A", "B", "c", "E", "C", "levels", "dt")
_SYSTEM += ("mode_names", "state_names", "input_names", "forecast_names", "output_names")
_PROBLEM = ("horizon", "features", "Q", "R", "S", "Qf", "x_ref", "u_ref", "forecast", "terms")


def _opened(value):
    if isinstance(value, tuple | list):
        return [_opened(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):
        return {key: _opened(item) for key, item in vars(value).items()}
    return value


def assert_same_problem(a, b):
    if hc.Feature.MOVING_COEFFICIENTS in a.features:  # it has no one A, or no one H
        np.testing.assert_equal(document_of(a), document_of(b))
        return
    for name in (*_SYSTEM, "devices"):
        np.testing.assert_equal(*(_opened(getattr(x.system, name)) for x in (a, b)), err_msg=name)
    for name in (*_PROBLEM, "rows", "switch_cost", "switching", "bounds"):
        np.testing.assert_equal(*(_opened(getattr(x, name)) for x in (a, b)), err_msg=name)
