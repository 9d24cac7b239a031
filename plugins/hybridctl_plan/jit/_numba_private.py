"""Compile kernels through numba's private classes, in half the time that its public ones take."""

from __future__ import annotations

import functools
import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
from numba import version_info
from numba.core import codegen, compiler, config, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typing import make_concrete_template

from hybridctl_plan.jit._numba_public import OPTIONS, interruptible, signature
from hybridctl_plan.jit._source import Source, digest_of

_OPTIONS = OPTIONS | {
    "nopython": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # without numba's runtime, a kernel that allocates does not compile
}


@functools.cache
def machine() -> str:
    """Return a hash of what else machine code depends on: the processor, numba and Python."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
    return digest_of(processor, versions, getattr(sys, "abiflags", ""))


def compiled(source: Source) -> tuple[Callable[..., Any], bytes]:
    """Compile a kernel. Return it as a function, and as the bytes that `restored` takes."""
    dispatcher = _dispatcher(source)
    with global_compiler_lock, interruptible():
        if not dispatcher.overloads:  # else Ctrl-C came as an earlier call was about to return
            dispatcher.compile(dispatcher.argument_types)
            dispatcher.disable_compile()
        return dispatcher, serialize.dumps(
            dispatcher.overloads[dispatcher.argument_types]._reduce()
        )


def restored(source: Source, data: bytes) -> Callable[..., Any]:
    """Return a kernel as a function, from bytes that `compiled` gave on the same `machine`."""
    dispatcher: Any = CPUDispatcher(source.function, targetoptions=_OPTIONS)
    with global_compiler_lock:
        dispatcher.targetctx.refresh()
        result = compiler.CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(data))
        dispatcher.add_overload(result)
    dispatcher.disable_compile()
    return dispatcher  # type: ignore[no-any-return]


@functools.cache
def _dispatcher(source: Source) -> _Dispatcher:
    options = _OPTIONS | {"forceinline": source.inline}
    dispatcher = _Dispatcher(
        source.linked(_dispatcher), targetoptions=options, pipeline_class=_Compiler
    )
    dispatcher.argument_types = signature(source)
    return dispatcher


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


class _Dispatcher(CPUDispatcher):  # type: ignore[misc]
    """A kernel with its one signature.

    Only a call from Python needs machine code and a wrapper. A call from another kernel gets
    neither, which halves the time to compile.
    """

    argument_types: tuple[Any, ...]

    @functools.cached_property
    def _template(self) -> Any:
        function, target = self.py_func, self.targetctx
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Inner(target.codegen(), function.__name__)
        result = compiler.compile_extra(
            self.typingctx, target, function, self.argument_types, None, flags, {}, library
        )
        target.insert_user_function(function, result.fndesc, [library])
        return make_concrete_template(function.__name__, function, [result.signature])

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        return self._template, *self.fold_argument_types(args, keywords), {}

    def get_overload(self, _: object) -> Any:
        return self.py_func
