"""Registers Python functions as routines that compiled kernels can call.

A routine is translated to LLVM once for its argument types, and is optimised only within the kernels that call it.
With `register_jitable`, Numba would also optimise each on its own with all that it calls, make machine code for it that
nothing runs, and do both again for each set of options that its callers have. That doubles the wait for a first fit.
The shortcut rests on Numba's private classes. If they have changed, routines are compiled in full by `numba.njit`.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core import errors, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def _lower_only(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Translate a function to unoptimised LLVM code for these argument types, and return Numba's `CompileResult`."""
    from numba.core import codegen, compiler, registry

    class Unoptimised(codegen.JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    cpu, flags = registry.cpu_target, compiler.Flags()
    cpu.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = Unoptimised(cpu.target_context.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu.typing_context, cpu.target_context, function, arguments, None, flags, {}, library)


def register(function: Callable[..., Any], counts_references: bool, **options: Any) -> None:
    """Let compiled code call a function, with positional arguments. `options` are those of `numba.njit`.

    `counts_references` keeps Numba's reference counting of arrays, which a function needs if it returns one.
    """

    @functools.cache
    def lowered(*arguments: Any) -> Any:
        try:
            return _lower_only(function, arguments, {"_nrt": counts_references, **options})
        except errors.TypingError:  # a fault of the function itself
            raise
        except Exception:
            dispatcher = numba.njit(**options)(function)
            dispatcher.compile(arguments)
            return dispatcher.overloads[arguments]

    class RoutineTyping(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return None if keywords else lowered(*map(types.unliteral, arguments)).signature

    infer_global(function, types.Function(RoutineTyping))

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = lowered(*signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, values)
