"""Results as JSON, CSV, .npz and .mat.

Each format holds the trajectory in its own way, and the rest, with the problem, as JSON.
"""

from __future__ import annotations

import csv
import io
import json
from typing import Any

import numpy as np

from hybridctl._arrays import as_array, frozen
from hybridctl._errors import HybridctlError, ProblemError
from hybridctl._files import disk, schema, text
from hybridctl._files.workspace import READERS
from hybridctl._loop.result import Result, Status

KINDS = (".json", ".csv", *READERS)
_TRAJECTORY = ("time", "states", "inputs", "modes")
_SUMMARY = ("cost", "lower_bound", "gap", "status", "stats", "violations", "controller")
_REST = "hybridctl"  # the column or variable that holds the JSON
_PREFIX = "json:"  # keeps each piece of it text in a spreadsheet
_CELL = 30_000  # characters; a spreadsheet's cell holds 32,767


def fields_of(result: Result) -> dict[str, Any]:
    """Return a result's fields, less the problem, as JSON holds them."""
    return {name: text.plain(getattr(result, name)) for name in (*_TRAJECTORY, *_SUMMARY)}


def encode_result(result: Result, kind: str) -> bytes:
    """Return the content of a result's file."""
    rest = {"version": disk.VERSION} | {name: getattr(result, name) for name in _SUMMARY}
    rest["problem"] = schema.document_of(result.problem)
    trajectory = {name: getattr(result, name) for name in _TRAJECTORY}
    if kind == ".json":
        return (text.to_json(rest | trajectory) + "\n").encode()
    packed = json.dumps(text.plain(rest), separators=(",", ":"))
    if kind == ".csv":
        return _to_csv(result, packed).encode("utf-8-sig")  # Excel reads UTF-8 only by its mark
    variables: dict[str, Any] = trajectory | {
        "version": disk.VERSION,
        "cost": result.cost,
        _REST: packed,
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


def _to_csv(result: Result, packed: str) -> str:
    system, steps, out = result.problem.system, len(result.modes), io.StringIO()
    packed = packed.replace(" ", r"\u0020")  # so that trimming a cell loses nothing
    writer, width = csv.writer(out), max(_CELL, len(packed) // (steps + 1) + 1)
    names = map(disk.as_text_cell, (*system.state_names, *system.input_names))
    writer.writerow(["time", *names, "mode", "mode_name", _REST])
    for k in range(steps + 1):
        action: list[Any] = [""] * (system.n_inputs + 2)
        if k < steps:
            mode = int(result.modes[k])
            action = [*result.inputs[k].tolist(), mode, disk.as_text_cell(system.mode_names[mode])]
        piece = packed[k * width : (k + 1) * width]
        writer.writerow(
            [float(result.time[k]), *result.states[k].tolist(), *action, piece and _PREFIX + piece]
        )
    return out.getvalue()


def _from_csv(content: str) -> dict[str, Any]:
    limit = csv.field_size_limit(disk.MAX_BYTES)
    try:
        delimiter = next((sign for sign in content[:9] if sign in ",;\t|"), ",")
        table = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
        header, *rows = ([cell.strip() for cell in row] for row in table if "".join(row).strip())
    finally:
        csv.field_size_limit(limit)
    header = [name.lstrip("'").lower() for name in header]
    if _REST not in header:
        raise ValueError(f"its first row has no column {_REST!r}")
    end = len(header) - 1 - header[::-1].index(_REST)
    pieces = (row[end].removeprefix(_PREFIX) for row in rows if row[end:])
    document = text.parse("".join(pieces), ".json")
    disk.check_version(document["version"])
    system = schema.build_problem(schema.flatten(document["problem"])).system
    n, m = system.n_states, system.n_inputs
    names = "time", *system.state_names, *system.input_names, "mode"
    if header[: n + m + 2] != [name.strip().lstrip("'").lower() for name in names]:
        raise ValueError(f"its columns are no longer {', '.join(names)}")
    return document | {
        "time": [float(row[0]) for row in rows],
        "states": [[float(cell) for cell in row[1 : 1 + n]] for row in rows],
        "inputs": [[float(cell) for cell in row[1 + n : 1 + n + m]] for row in rows[:-1]],
        "modes": [float(row[1 + n + m]) for row in rows[:-1]],
    }


def load_result(path: disk.FileName) -> Result:
    """Read a result that `save` wrote as .json, .csv, .npz or .mat."""
    path = disk.as_path(path)
    with disk.naming(path):
        kind, data = disk.kind_of(path, KINDS), disk.read_bytes(path)
        try:
            if kind in READERS:
                variables = READERS[kind](data, (*_TRAJECTORY, _REST))[0]
                return _result(text.parse(variables.pop(_REST).item(), ".json") | variables)
            return _result(
                _from_csv(text.decode(data)) if kind == ".csv" else text.read(data, kind)
            )
        except HybridctlError:
            raise
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            csv.Error,
        ) as error:
            raise ProblemError(
                f"It is not a result as save() writes it ({type(error).__name__}: {error})."
            ) from None


def _result(document: dict[str, Any]) -> Result:
    disk.check_version(document["version"])
    problem = schema.build_problem(schema.flatten(document["problem"]))
    time, states, inputs, modes = (as_array(name, document[name]) for name in _TRAJECTORY)
    (q, n, m), steps = problem.system.B.shape, modes.size
    if not np.isin(modes, range(q)).all():
        raise ValueError(f"a mode is not one of 0 to {q - 1}")
    run = (
        states.reshape(steps + 1, n),
        inputs.reshape(steps, m),
        frozen(modes.ravel().astype(np.int64)),
    )
    with np.errstate(all="ignore"):
        if not np.isclose(problem.cost(*run), document["cost"], rtol=1e-9, atol=0):
            raise ValueError("its trajectory does not have its cost, so it was cut or rounded")
    bound, gap = (
        None if document[key] is None else float(document[key]) for key in ("lower_bound", "gap")
    )
    return Result(
        time.reshape(steps + 1),
        *run,
        float(document["cost"]),
        bound,
        gap,
        Status(document["status"]),
        {key: _restored(value) for key, value in document["stats"].items()},
        np.array(document["violations"], np.int64),
        str(document["controller"]),
        problem,
    )


def _restored(value: Any) -> Any:
    """Return a list of numbers as the array that it was."""
    try:
        array = np.array(value)
    except ValueError:
        return value
    return array if isinstance(value, list) and array.dtype.kind in "bif" else value
