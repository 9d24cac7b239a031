"""Values that carry labels, as pandas' frames and series do, put in the system's order."""

from __future__ import annotations

from typing import Any

from hybridctl._errors import ProblemError
from hybridctl._model.system import SwitchedSystem


def in_order(name: str, value: Any, system: SwitchedSystem, unit: str) -> Any:
    """Return a value whose columns follow the system's names for a `unit`, such as "state".

    Labels that are none of those names say nothing, and such a value is read by position.
    """
    if not hasattr(value, "iloc"):
        return value
    names = [device.name for device in system.devices] if unit == "device" else []
    names, labels = list(getattr(system, f"{unit}_names", names)), list(value.axes[-1])
    if len(labels) == len(set(names)) and set(labels) == set(names):
        return value[names]
    for j, label in enumerate(labels):
        if label in names and label not in names[j : j + 1]:
            raise ProblemError(
                f"{name} has {label!r} at place {j}, but that is {unit} {names.index(label)}. "
                f"Label its entries {', '.join(names[:20])}, or give a plain array."
            )
    return value
