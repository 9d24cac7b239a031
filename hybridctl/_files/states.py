"""The state of a controller in the user's own loop, as JSON that gives every value back exactly."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError, import_extra
from hybridctl._files import disk, schema, text
from hybridctl._files.building import build_problem
from hybridctl._files.documents import document_of
from hybridctl._files.equation_documents import model_entry, with_model
from hybridctl._loop.online import Online
from hybridctl._loop.resuming import restored, state_of

_TYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}  # by numpy's kind


def encode_state(live: Online) -> bytes:
    """Return the content of a state's file."""
    state = state_of(live)
    _check_no_program(state["controller"])
    online = {
        key: _packed(value, "state" if key == "run" else key)
        for key, value in state.items()
        if key != "problem"
    }
    document = {"version": disk.VERSION, "online": online, "problem": document_of(state["problem"])}
    return (text.to_json(document | model_entry(state["problem"])) + "\n").encode()


def load_online(path: disk.FileName) -> Online:
    """Go on from the state of an `Online` that `save` wrote as .json.

    The file holds only numbers and names, and no code is run from it. Its controller and its
    estimator must be installed or registered under the same names.
    """
    path = disk.as_path(path)
    with disk.naming(path), disk.as_written("a loop's state"):
        document = text.read(disk.read_bytes(path), disk.kind_of(path, (".json",)))
        if "online" not in document:
            raise ProblemError(
                "It holds no loop's state. Problems open with load(), results with load_result()."
            )
        disk.check_version(document["version"])
        state = _unpacked(document["online"])
        _check_no_program(state["controller"])
        problem = with_model(build_problem(schema.flatten(document["problem"])), document)
        return restored(state | {"problem": problem})


def _check_no_program(spec: Any) -> None:
    if isinstance(spec, Mapping):
        if "folder" in spec:
            raise ProblemError(
                "A saved state cannot have a controller that runs the code in a folder, as loading "
                "the state would run that code."
            )
        for option in spec.values():
            _check_no_program(option)


def _packed(value: Any, name: str) -> Any:
    """Return a value as strict JSON. What that lacks is a table with one key that starts with $."""
    if isinstance(value, np.ndarray) and value.dtype.kind in _TYPES:
        entries = [x if math.isfinite(x) else str(x) for x in value.ravel().tolist()]
        return {"$array": [_TYPES[value.dtype.kind], value.shape, entries]}
    if hasattr(value, "iloc"):  # its labels may give the order of a covariance
        parts = value.to_numpy(), *(axis.tolist() for axis in value.axes)
        return {"$labelled": _packed(parts, name)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _packed(item, f"{name}.{key}") for key, item in value.items()}
        return {"$pairs": _packed(list(value.items()), name)}
    if isinstance(value, list | tuple):
        return [_packed(item, name) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise ProblemError(
        f"{name} is {reprlib.repr(value)}, which cannot be saved: a state holds only names, "
        "numbers and arrays, so that loading it runs no code."
    )


def _unpacked(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpacked(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        kind, shape, entries = value["$array"]
        if kind not in _TYPES.values():
            raise ValueError(f"an array has the type {kind!r}")
        return np.array([float(x) if isinstance(x, str) else x for x in entries], kind).reshape(
            shape
        )
    if "$labelled" in value:
        pandas, (entries, *axes) = import_extra("pandas", "pandas"), _unpacked(value["$labelled"])
        return (pandas.Series if len(axes) == 1 else pandas.DataFrame)(entries, *axes)
    if "$pairs" in value:
        pairs = _unpacked(value["$pairs"])
        return {tuple(key) if isinstance(key, list) else key: item for key, item in pairs}
    if "$float" in value:
        return float(value["$float"])
    return {key: _unpacked(item) for key, item in value.items()}
