"""MATLAB v7.3 files. They are HDF5, with each array's axes reversed and its class an attribute."""

from __future__ import annotations

import importlib
import io
from typing import Any

import numpy as np

from hybridctl._errors import PluginError, import_extra
from hybridctl._files.workspaces.variables import Variable, Variables


def read_hdf5(data: bytes) -> Variables:
    """Return a file's variables."""
    try:
        h5py = import_extra("h5py", "mat")
    except PluginError as error:
        raise PluginError(
            f"It is a v7.3 (HDF5) file. {error} Or save it anew with save('model.mat', '-v7')."
        ) from None
    members = _members(h5py.File(io.BytesIO(data), "r"))
    return {name: _variable(node) for name, node in members.items() if not name.startswith("#")}


def _members(group: Any) -> dict[str, Any]:
    """Return what a group itself holds; a link may lead to another file."""
    held = importlib.import_module("h5py").HardLink
    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), held)}


def _values(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("an array is kept in another file")
    array = np.asarray(dataset[()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _referred(dataset: Any) -> list[Variable]:
    return [_variable(dataset.file[link]) for link in _values(dataset).ravel(order="F")]


def _variable(node: Any) -> Variable:
    label = node.attrs.get("MATLAB_class", "")
    label = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    if node.attrs.get("MATLAB_object_decode", 2) != 2:  # 2 is an old object, kept as a struct
        return Variable("object", (1, 1), label=label)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Variable("array", shape, lambda: _sparse(_members(node), shape))
    if hasattr(node, "keys"):
        return _struct(_members(node), "" if label == "struct" else label)
    if node.attrs.get("MATLAB_empty"):
        return Variable("cell", (0, 0))
    if label == "cell":
        return Variable("cell", node.shape[::-1], lambda: _referred(node), stored=100 * node.size)
    if label == "char":
        return Variable("text", node.shape[::-1], lambda: _text(_values(node)))
    return Variable("array", node.shape[::-1], lambda: _values(node))


def _struct(fields: dict[str, Any], label: str) -> Variable:
    first = next(iter(fields.values()), None)
    if getattr(first, "dtype", None) != np.dtype(object) or "MATLAB_class" in first.attrs:  # type: ignore[union-attr]
        return Variable(
            "struct", (1, 1), lambda: [{key: _variable(x) for key, x in fields.items()}], label
        )

    def elements() -> list[dict[str, Variable]]:  # each field is an array of references
        rows = zip(*map(_referred, fields.values()), strict=True)
        return [dict(zip(fields, row, strict=True)) for row in rows]

    shape = np.shape(first)[::-1]  # type: ignore[arg-type]
    return Variable("struct", shape, elements, label, 100 * len(fields) * int(np.prod(shape)))


def _sparse(parts: dict[str, Any], shape: tuple[int, int]) -> Any:
    if "data" not in parts:
        return np.zeros(shape)
    data, rows, starts = (_values(parts[key]).ravel() for key in ("data", "ir", "jc"))
    matrix = importlib.import_module("scipy.sparse").csc_array((data, rows, starts), shape)
    matrix.check_format()
    return matrix.toarray()


def _text(codes: Any) -> str | list[str]:
    rows = [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in codes]
    return rows if len(rows) > 1 else "".join(rows)
