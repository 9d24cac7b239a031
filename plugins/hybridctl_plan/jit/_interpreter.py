"""Run a kernel as Python, with the arithmetic of its machine code.

Python's numbers raise where the processor's give inf, NaN or a wrapped integer. NumPy's scalars do
as the processor does, so the kernel is rewritten to compute with those. `min` and `max` need no
change, as numba's treat NaN as Python's do. Two differences remain: compiled sums are reordered,
which changes their round-off, and NumPy adds two booleans as `or`, so a kernel must not.
"""

from __future__ import annotations

import ast
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from hybridctl_plan.jit._source import Source

_MOST_BYTES = 2**26  # that are copied so that a call can be undone
_LOOPS_A_LOOK = 1000  # between two looks at the clock, which is a few milliseconds
_SCALARS: dict[type, Any] = {int: np.int64, float: np.float64, bool: np.bool_}

_loops = itertools.count()


class _Attempt(threading.local):
    """Each thread has its own, as `run` may be called beside another thread's `attempt`."""

    deadline = math.inf  # in that thread's processor time


_attempt = _Attempt()


class TooLongError(Exception):
    """A call needs more time or memory than the interpreter may take."""


def run(source: Source, *arguments: Any) -> Any:
    """Call a kernel, and return its result in Python's numbers, as machine code does."""
    with np.errstate(all="ignore"):
        return _as_python(_translated(source)(*map(_as_numpy, arguments)))


def attempt(source: Source, arguments: tuple[Any, ...], seconds: float) -> Any:
    """Like `run`, within some seconds of processor time. Calls must not overlap.

    Past those it raises `TooLongError`. After any exception, the arrays are as they were before.
    """
    arrays = list(_writable_arrays(arguments))
    if sum(array.nbytes for array in arrays) > _MOST_BYTES:
        raise TooLongError
    copies = [array.copy() for array in arrays]
    try:
        _attempt.deadline = time.thread_time() + seconds
        return run(source, *arguments)
    except BaseException:
        for array, copy in zip(arrays, copies, strict=True):
            array[...] = copy
        raise
    finally:
        _attempt.deadline = math.inf


def _writable_arrays(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield from _writable_arrays(value)
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            yield value


def _as_numpy(value: Any) -> Any:
    return value if (scalar := _SCALARS.get(type(value))) is None else scalar(value)


def _as_python(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_python, value))
    return value.item() if isinstance(value, np.generic) else value


def _range(*limits: int) -> range:
    """`range`, and the place where a long call is stopped."""
    if not next(_loops) % _LOOPS_A_LOOK and time.thread_time() > _attempt.deadline:
        raise TooLongError
    return range(*limits)


def _int(value: Any) -> Any:
    try:
        return np.int64(int(value))
    except (ValueError, OverflowError):  # NaN, or out of range: the processor decides
        return np.float64(value).astype(np.int64)


def _total(function: Callable[..., Any], ufunc: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of `math` that gives NumPy's inf or NaN where it would raise."""

    def total(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (ValueError, OverflowError):
            return ufunc(*arguments)

    return total


_PARTIAL = ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan")
_MATH = vars(math) | {name: _total(getattr(math, name), getattr(np, name)) for name in _PARTIAL}
_REPLACED = {
    "_as_numpy": _as_numpy,
    "divmod": lambda a, b: divmod(a, _as_numpy(b)),
    "int": _int,
    "math": SimpleNamespace(**_MATH),
    "range": _range,
}


class _NumPyOperands(ast.NodeTransformer):
    """Rewrites ``a / b`` as ``a / _as_numpy(b)``, and so for each operator that can raise."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.right = self._operand(node.op, node.right)
        return self.generic_visit(node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        node.value = self._operand(node.op, node.value)
        return self.generic_visit(node)

    @staticmethod
    def _operand(operator: ast.operator, operand: ast.expr) -> ast.expr:
        if not isinstance(operator, ast.Div | ast.FloorDiv | ast.Mod | ast.Pow):
            return operand
        return ast.Call(ast.Name("_as_numpy", ast.Load()), [operand], [])


@functools.cache
def _definitions(file: bytes) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(file).body if isinstance(node, ast.FunctionDef)}


@functools.cache
def _translated(source: Source) -> Any:
    """Return the kernel as a Python function that calls other such functions."""
    function = source.function
    definition = _definitions(source.file)[function.__name__]
    definition.decorator_list, definition.returns = [], None
    for argument in definition.args.args:
        argument.annotation = None
    tree = ast.fix_missing_locations(ast.Module([_NumPyOperands().visit(definition)], []))
    callees = {name: _translated(callee) for name, callee in source.callees.items()}
    defined: dict[str, Any] = {}
    code = compile(tree, function.__code__.co_filename, "exec")
    exec(code, source.globals | callees | _REPLACED, defined)
    return defined[function.__name__]
