"""Compile kernels with numba, from their annotations. For the built-in plugins only."""

from __future__ import annotations

import contextlib
import functools
import gc
import logging
import pickle
import time
import typing
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from numba import types, version_info
from numba.core import caching, codegen, compiler, config, event, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing import make_concrete_template
from numpy.typing import NDArray

Vector: TypeAlias = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Cube: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Stack: TypeAlias = Annotated[NDArray[np.float64], types.float64[:, :, :, ::1]]
Indices: TypeAlias = Annotated[NDArray[np.int64], types.int64[::1]]
IndexTable: TypeAlias = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Mask: TypeAlias = Annotated[NDArray[np.bool_], types.boolean[:, ::1]]
# An argument of these types may be read-only or not. A field of a NamedTuple must be read-only.
ConstVector: TypeAlias = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", True)]
ConstMatrix: TypeAlias = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", True)]
ConstCube: TypeAlias = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", True)]
ConstIndices: TypeAlias = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", True)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},  # these two leave inf and NaN their meaning
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without numba's runtime, a kernel that allocates does not compile
}
_Function = TypeVar("_Function", bound=Callable[..., Any])
_digests: dict[str, int] = {}


class _Pause:
    """The time that has gone to compiling and loading. It changes under numba's compiler lock."""

    # The pauses that have ended, and the start of the present one: one value, for other threads.
    state: tuple[float, float | None] = (0.0, None)

    @classmethod
    @contextlib.contextmanager
    def timed(cls) -> Iterator[None]:
        total, outer = cls.state
        started = time.perf_counter() if outer is None else outer
        cls.state, collecting = (total, started), gc.isenabled()
        gc.disable()  # numba makes millions of objects, and the collector would walk them often
        try:
            yield
        finally:
            if collecting:
                gc.enable()
            if outer is None:
                cls.state = total + time.perf_counter() - started, None


def compile_seconds() -> float:
    """Return the time that this process has spent on compiling kernels and on loading them."""
    return _Pause.state[0]


def clock() -> float:
    """Return the seconds on a clock that stands while a kernel compiles or loads."""
    total, started = _Pause.state
    return (started or time.perf_counter()) - total


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that a pause is a compilation."""

    given = False

    def on_start(self, _: object) -> None:
        if not _Notice.given:
            _Notice.given = True
            logging.getLogger("hybridctl").warning(
                "hybridctl: compiling the parts of the solver that this problem needs. It takes "
                "some seconds, and the result is cached."
            )

    def on_end(self, _: object) -> None:
        pass


class _Checked(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores machine code with a checksum, as LLVM would crash on a damaged copy, or run it."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(result))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, payload: tuple[int, bytes]) -> Any:
        checksum, data = payload
        return (
            super().rebuild(context, pickle.loads(data)) if zlib.crc32(data) == checksum else None
        )


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache whose faults cost only a compilation."""

    _impl_class = _Checked

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or a damaged index that is read-only
            super().save_overload(signature, result)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised by one pass of LLVM's. numba's others serve its reference counts."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if version_info[:2] < (0, 68):  # which build their passes in other ways
            super()._optimize_final_module()
        else:  # level 3 takes longer, and the kernels are no faster for it
            passes, builder = self._codegen._module_pass_manager(opt=min(config.OPT, 2))
            passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing_context: Any, target: Any, _: None, *others: Any) -> None:
        library = _Library(target.codegen(), "kernel")
        library.enable_object_caching()
        super().__init__(typing_context, target, library, *others)


class _Inner(_Library):
    """Code that is only linked into its callers, and becomes machine code there."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """A dispatcher that takes on its one signature when it is first called.

    Only a call from Python needs machine code, a wrapper and a cache entry. A call from another
    kernel gets none of them, which halves the time to compile.
    """

    def load(self) -> None:
        with global_compiler_lock:
            if self._can_compile:
                with _Pause.timed(), event.install_listener("numba:compile", _Notice()):
                    with contextlib.suppress(RuntimeError, OSError):  # no folder can be written
                        self._cache = _Cache(self.py_func)
                    self.compile(_signature(self.py_func))
                    self.disable_compile()

    def _compile_for_args(self, *_: object) -> _Kernel:
        self.load()
        return self  # which is called again, and now checks the arguments' types

    @functools.cached_property
    def _template(self) -> Any:
        function, target = self.py_func, self.targetctx
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Inner(target.codegen(), function.__name__)
        result = compiler.compile_extra(
            self.typingctx, target, function, _signature(function), None, flags, {}, library
        )
        target.insert_user_function(function, result.fndesc, [library])
        return make_concrete_template(function.__name__, function, [result.signature])

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return self._template, *self.fold_argument_types(args, keywords), {}

    def get_overload(self, _: object) -> Any:
        return self.py_func


@functools.cache
def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    fields = typing.get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


def _signature(function: Any) -> tuple[Any, ...]:
    hints = typing.get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _digest(function: Any) -> int:
    """Sum up a kernel's file, the numbers that it imports, and the files of its kernels."""
    module, names = function.__module__, function.__globals__
    if module not in _digests:
        imported = {getattr(value, "__module__", "") for value in names.values()}
        digest = sum(_digests[name] for name in imported if name in _digests)
        numbers = [value for value in names.values() if isinstance(value, int | float)]
        digest = zlib.crc32(repr(numbers).encode(), digest % 2**32)
        for path in (function.__code__.co_filename, __file__):
            digest = zlib.crc32(Path(path).read_bytes(), digest)
        _digests[module] = digest
    return _digests[module]


def _dispatcher(function: _Function, **options: bool) -> _Function:
    if config.DISABLE_JIT:
        return function
    # numba watches only the defining file. The name keys its cache, so it carries the others.
    function.__qualname__ += f"_{_digest(function):08x}"
    dispatcher = _Kernel(function, targetoptions=_OPTIONS | options, pipeline_class=_Compiler)
    return typing.cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile a function when it is first called, for exactly its annotated types, and cache it."""
    return _dispatcher(function)


def inlined(function: _Function) -> _Function:
    """Like `kernel`, and copied into each kernel that calls it.

    That pays for a brief function of a large NamedTuple, as a call would copy all of its fields.
    """
    return _dispatcher(function, forceinline=True)


def load(*kernels: Callable[..., Any]) -> None:
    """Compile kernels now, or load them from the cache, so that no later call has to."""
    for function in kernels:
        if isinstance(function, _Kernel):
            function.load()
