"""Results as JSON, CSV, .xlsx, .npz and .mat.

Each format holds the trajectory in its own way, and the rest, with the problem, as JSON.
"""

from __future__ import annotations

import io
import json
import reprlib
from typing import Any

import numpy as np

from hybridctl._arrays import Array, IntArray, as_array, frozen, rows_from
from hybridctl._errors import ProblemError, encodable
from hybridctl._files import disk, schema, text, workspaces
from hybridctl._files.building import build_problem
from hybridctl._files.clocks import cut_to_run
from hybridctl._files.documents import document_of
from hybridctl._files.equation_documents import model_entry, with_model
from hybridctl._files.format1 import mended
from hybridctl._files.result_table import (
    REST,
    read_rest,
    read_trajectory,
    shows_trajectory,
    write_table,
)
from hybridctl._files.result_workbook import SCHEDULE, storable, write_workbook
from hybridctl._files.tables import read_csv, read_xlsx
from hybridctl._loop.result import Result, Status
from hybridctl._problem.problem import Problem

_TABLES = (".csv", ".xlsx")
KINDS = (".json", *_TABLES, *workspaces.KINDS)
_TRAJECTORY = ("time", "states", "inputs", "modes")
_SENSED = ("outputs", "estimates")
_SUMMARY = ("cost", "lower_bound", "gap", "status", "stats", "violations", "controller")


def fields_of(result: Result) -> dict[str, Any]:
    """Return a result's fields, less the problem, with the devices' levels if it has any."""
    return (
        _trajectory(result)
        | _named(result)
        | {name: getattr(result, name) for name in (*_SUMMARY, *_SENSED)}
    )


def _named(result: Result) -> dict[str, Any]:
    """Return what ``result[name]`` gives, if it is the result of a Model."""
    return {"values": result._values} if result.problem._view else {}


def _trajectory(result: Result) -> dict[str, Any]:
    levels = ("levels",) if result.problem.system.devices else ()
    fields = {name: getattr(result, name) for name in (*_TRAJECTORY, *levels)}
    fields |= _sensed(result)
    if (clock := result.problem.clock) is not None:
        fields["timestamps"] = [x.isoformat() for x in clock._moments(len(result.time))]
    return fields


def _sensed(result: Result) -> dict[str, Any]:
    return {} if result.outputs is None else {x: getattr(result, x) for x in _SENSED}


def encode_result(result: Result, kind: str) -> bytes:
    """Return the content of a result's file."""
    rest = {"version": disk.VERSION} | {name: getattr(result, name) for name in _SUMMARY}
    # JSON has no infinity, and null would say that there is no bound at all.
    rest |= {
        key: str(rest[key]) for key in ("lower_bound", "gap") if rest[key] in (np.inf, -np.inf)
    }
    system = result.problem.system
    rest["problem"] = document_of(cut_to_run(result.problem, len(result.modes)))
    rest |= model_entry(result.problem)
    names = [encodable(system._numbering.name(mode)) for mode in result.modes.tolist()]
    trajectory = _trajectory(result) | {"mode_name": names}
    if system.devices:
        trajectory["device_names"] = [encodable(device.name) for device in system.devices]
    if kind == ".json":
        return (text.to_json(rest | trajectory | _named(result)) + "\n").encode()
    if kind in _TABLES and not shows_trajectory(result):
        rest |= {name: trajectory[name] for name in _TRAJECTORY}
    packed = json.dumps(text.plain(rest | _sensed(result)), separators=(",", ":"))
    if kind in _TABLES:
        return (write_table if kind == ".csv" else write_workbook)(result, packed)
    variables: dict[str, Any] = trajectory | {
        "version": disk.VERSION,
        "cost": result.cost,
        REST: packed,
    }
    variables |= {"status": str(result.status)}
    if result.lower_bound is not None:
        variables |= {"lower_bound": result.lower_bound, "gap": result.gap}
    buffer: Any = io.BytesIO()
    if kind == ".npz":
        np.savez(buffer, **variables)
    else:
        import scipy.io

        scipy.io.savemat(buffer, variables, oned_as="column")
    return bytes(buffer.getvalue())


def load_result(path: disk.FileName) -> Result:
    """Read a result that `save` wrote as .json, .csv, .xlsx, .npz or .mat."""
    path = disk.as_path(path)
    with disk.naming(path), disk.as_written("a result"):
        kind, data = disk.kind_of(path, KINDS), disk.read_bytes(path)
        document = _document(data, kind)
        if "problem" not in document or "online" in document:
            raise ProblemError(
                "It holds no result. A problem opens with load(), a state with load_online()."
            )
        disk.check_version(document["version"])
        entries, repairs = mended(schema.flatten(document["problem"]))
        disk.warn(path, repairs)
        problem = with_model(build_problem(entries), document)
        if kind == ".csv" and "modes" not in document:
            document |= read_trajectory(lambda names: read_csv(data, [*names, REST]), problem)
        elif kind == ".xlsx" and "modes" not in document:
            document |= read_trajectory(lambda x: read_xlsx(data, x, SCHEDULE), problem, storable)
        return _result(document, problem)


def _document(data: bytes, kind: str) -> dict[str, Any]:
    if kind in _TABLES:
        return read_rest((read_csv if kind == ".csv" else read_xlsx)(data, [REST]))
    if kind == ".json":
        return text.read(data, kind)
    variables = workspaces.read_arrays(data, kind, (*_TRAJECTORY, REST))
    return text.parse(variables.pop(REST), ".json") | variables if REST in variables else {}


def _result(document: dict[str, Any], problem: Problem) -> Result:
    time, states, inputs = (as_array(name, document[name]) for name in _TRAJECTORY[:3])
    modes = problem.system._numbering.read_all("modes", document["modes"])
    (_, n, m), steps = problem.system._sizes, modes.size
    run = (
        states.reshape(steps + 1, n),
        inputs.reshape(steps, m),
        frozen(modes.ravel()),
    )
    if (np.diff(time.ravel()) <= 0).any():
        raise ProblemError("Its rows are no longer in the order of time.")
    cost = _number(document, "cost")
    if not _has_cost(problem, run, cost, document["version"]):
        raise ProblemError("Its trajectory does not have its cost, so it was cut or rounded.")
    bound, gap = (
        None if document[key] is None else _number(document, key) for key in ("lower_bound", "gap")
    )
    return Result(
        time.reshape(steps + 1),
        *run,
        cost,
        bound,
        gap,
        Status(document["status"]),
        {key: _restored(value) for key, value in document["stats"].items()},
        np.array(document["violations"], np.int64),
        str(document["controller"]),
        problem,
        *_read_sensed(document, problem, steps),
    )


def _read_sensed(document: dict[str, Any], problem: Problem, steps: int) -> list[Array]:
    """Return the outputs and the estimates, if the run had an estimator. Null is no reading."""
    if document.get("outputs") is None:
        return []
    outputs = np.array(document["outputs"], float).reshape(steps, problem.system.n_outputs)
    estimates = as_array("estimates", document["estimates"])
    return [frozen(outputs), estimates.reshape(steps, -1 if steps else problem.system.n_states)]


def _number(document: dict[str, Any], key: str) -> float:
    try:
        return float(document[key])
    except (TypeError, ValueError):
        raise ValueError(f"its {key} is {reprlib.repr(document[key])}, not a number") from None


def _has_cost(
    problem: Problem, run: tuple[Array, Array, IntArray], cost: float, version: int
) -> bool:
    """Whether a run has the saved cost, up to the round-off of the terms that are summed in it."""
    with np.errstate(all="ignore"):
        parts = problem.cost_parts(*run).values()
        room = 1e-9 * sum(map(abs, parts))
        if version == 1:  # it sums e'Qe as it stands, where large terms may cancel
            errors = (
                x - rows_from(aim, 0, len(x))
                for x, aim in zip(run[:2], (problem.x_ref, problem.u_ref), strict=True)
            )
            weights = *problem._data.weights[:2], problem.Qf
            largest = max(np.abs(weight).max(initial=0) for weight in weights)
            room += 1e-13 * largest * sum(np.square(error).sum() for error in errors)
        return bool(abs(sum(parts) - cost) <= room)


def _restored(value: Any) -> Any:
    """Return a list of numbers as the array that it was."""
    try:
        array = np.array(value)
    except ValueError:
        return value
    return array if isinstance(value, list) and array.dtype.kind in "bif" else value
