"""The controllers of a study, each with its estimator, its label and a digest."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

from hybridctl._errors import ProblemError
from hybridctl._strategy.estimation import Estimator
from hybridctl._strategy.interfaces import Controller, name_of
from hybridctl._strategy.registry import (
    make_controller,
    make_estimator,
)
from hybridctl.study._problems import digest_of


class Entrant(NamedTuple):
    """A controller, with the estimator that it runs on, if any."""

    label: str
    controller: Controller
    digest: str
    estimator: Estimator | None = None


def settings_of(value: Any, depth: int = 10) -> Any:
    """Describe a strategy by its class and all that it holds, alike in every process."""
    if inspect.isfunction(value):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        value = [value.__code__.co_code, value.__code__.co_consts, value.__defaults__, closure]
    elif hasattr(value, "to_numpy"):  # pandas
        value = [[list(axis) for axis in value.axes], value.to_numpy()]
    elif hasattr(value, "__dict__") and not isinstance(value, type | ModuleType):
        value = [type(value).__qualname__, vars(value)]
    if depth and isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return {key: settings_of(item, depth - 1) for key, item in items}
    return re.sub(r" at 0x\w+", "", repr(value.tolist() if hasattr(value, "tolist") else value))


def label_of(spec: Any) -> str:
    """Return a strategy's name, with the options that were given."""
    if isinstance(spec, Mapping) and "name" in spec:
        options = ", ".join(f"{key}={label_of(x)}" for key, x in spec.items() if key != "name")
        return f"{spec['name']}({options})" if options else str(spec["name"])
    return name_of(spec) if isinstance(spec, Controller | Estimator) else str(spec)


def _labelled(given: Any) -> list[tuple[str, Any]]:
    """Return one or several strategies, each after a label of its own."""
    if isinstance(given, Mapping) and "name" not in given:
        labels, specs = list(given), list(given.values())
    else:
        single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
        specs = [given] if single else list(given)
        labels = [label_of(spec) for spec in specs]
    repeats = (labels[:j].count(label) for j, label in enumerate(labels))
    unique = (f"{x} #{k + 1}" if k else str(x) for x, k in zip(labels, repeats, strict=True))
    return list(zip(unique, specs, strict=True))


def entrants_of(controllers: Any, estimators: Any) -> list[Entrant]:
    made = [
        (x, None if spec is None else make_estimator(spec)) for x, spec in _labelled(estimators)
    ]
    if not made:
        raise ProblemError("estimator is empty. Give at least one, or leave it out.")
    entrants = []
    for label, spec in _labelled(controllers):
        controller = make_controller(spec)
        for name, estimator in made:
            digest = digest_of(
                repr(settings_of([controller, estimator] if estimator else controller))
            )
            both = f"{label} + {name}" if len(made) > 1 else label
            entrants.append(Entrant(both, controller, digest, estimator))
    return entrants
