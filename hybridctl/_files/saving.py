"""Save a problem, a result or the state of a loop."""

from __future__ import annotations

import json
from typing import Any

from hybridctl._equations.model import Model
from hybridctl._errors import ProblemError
from hybridctl._files import disk, results, schema, text
from hybridctl._files.documents import document_of
from hybridctl._files.equation_documents import document_of_model
from hybridctl._files.states import encode_state
from hybridctl._loop.online import Online
from hybridctl._loop.readings import read_start
from hybridctl._loop.result import Result
from hybridctl._problem.problem import Problem
from hybridctl._strategy.case import Case
from hybridctl._strategy.default import default_controller


def save(item: Model | Problem | Case | Result | Online, path: disk.FileName) -> None:
    """Write a model or problem to .toml or .json, or a result to .json, .csv, .xlsx, .npz or .mat.

    A `Case` is a problem with its x0, controller and description. The state of an `Online` goes to
    .json. The file replaces an old one in a single step, and `load`, `load_result` or
    `load_online` gives every number back exactly.
    """
    if not isinstance(item, Model | Problem | Case | Result | Online):
        raise ProblemError(
            "save() takes a Model, a Problem, a Case, a Result or an Online, and then a file; got "
            f"{type(item).__name__}."
        )
    path = disk.as_path(path)
    with disk.naming(path):
        if isinstance(item, Result):
            data = results.encode_result(item, disk.kind_of(path, results.KINDS))
            disk.check_size(len(data))
        elif isinstance(item, Online):
            disk.kind_of(path, (".json",))
            disk.check_size(len(data := encode_state(item)))
        else:
            as_toml = disk.kind_of(path, (".toml", ".json")) == ".toml"
            case = item.case() if isinstance(item, Model) else item
            document = _document(case if isinstance(case, Case) else Case(case))
            data = (text.to_toml(document) if as_toml else text.to_json(document) + "\n").encode()
            disk.check_size(len(data), disk.MAX_PROBLEM_BYTES)
        disk.write_atomically(path, data)


def _document(case: Case) -> dict[str, Any]:
    head: dict[str, Any] = {"version": disk.VERSION}
    if case.description:
        head["description"] = case.description
    view = None if case.model is None else case.problem._view
    if case.x0 is not None:
        x0 = read_start("x0", case.x0, case.problem)
        if view is None or (x0 != view.x0).any():
            head["x0"] = x0 if view is None else x0[: view.states]
    document = head | (
        document_of(case.problem) if view is None else document_of_model(view.stated)
    )
    controller = schema.read_strategy(case.controller)
    if controller != {"name": default_controller(case.problem)}:
        try:
            document["controller"] = json.loads(
                json.dumps(controller, default=lambda x: x.tolist())
            )
        except AttributeError:
            raise ProblemError("Only names, numbers and lists can be saved as options.") from None
    return document
