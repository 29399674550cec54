"""Numba intrinsics that apply an elementwise operation chosen at run time, to scalars, arrays or graph nodes.

Each is a switch on the operation's code, with one case for each elementwise operation in `TABLE`. The switch stands
outside the loop, so that each loop has one operation and the compiler can vectorise it.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from pymc_latent.kernels.expression.operations import TABLE

_FLOAT, _WHOLE = types.float64, types.int64


def _for_each_operation(context: Any, builder: Any, code: Any, emit: Callable[[Callable[..., Any]], Any]) -> None:
    """Emit an LLVM switch on an operation's code, with one case for each elementwise operation.

    `emit` writes the body of a case. Its argument is a function that emits the case's operation on two floats.
    """
    end = builder.append_basic_block("done")
    jump = builder.switch(code, end)
    for number, operation in enumerate(TABLE):
        if operation.value is not None:
            kind = context.typing_context.resolve_value_type(operation.value)
            value = context.get_function(kind, kind.get_call_type(context.typing_context, (_FLOAT, _FLOAT), {}))
            case = builder.append_basic_block(operation.name)
            jump.add_case(code.type(number), case)
            builder.position_at_end(case)
            emit(lambda x, y, value=value: value(builder, (x, y)))
            builder.branch(end)
    builder.position_at_end(end)


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)]


@intrinsic
def apply(typing_context: Any, op: Any, x: Any, y: Any) -> Any:
    """Return op(x, y), where `op` is the code of an elementwise operation. A unary operation ignores y."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = cgutils.alloca_once_value(builder, args[1])
        _for_each_operation(context, builder, args[0], lambda value: builder.store(value(*args[1:]), result))
        return builder.load(result)

    return _FLOAT(_WHOLE, _FLOAT, _FLOAT), generate


@intrinsic
def apply_along(typing_context: Any, op: Any, x: Any, y: Any, out: Any) -> Any:
    """Apply an elementwise operation to arrays: out[k] = op(x[k], y[k]). `out` must not overlap x or y."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second, result = _arrays(context, builder, signature.args[1:], args[1:])
        first, second, result, count = first.data, second.data, result.data, result.nitems

        def loop(value: Callable[..., Any]) -> None:
            with cgutils.for_range(builder, count) as k:
                x, y, out = (builder.gep(array, [k.index], inbounds=True) for array in (first, second, result))
                builder.store(value(builder.load(x), builder.load(y)), out)

        _for_each_operation(context, builder, args[0], loop)
        return context.get_dummy_value()

    return types.none(_WHOLE, x, y, out), generate


@intrinsic
def apply_to_nodes(typing_context: Any, op: Any, memory: Any, a: Any, b: Any, start: Any, stop: Any) -> Any:
    """Evaluate a range of graph nodes: memory[i] = op(memory[a[i]], memory[b[i]]) for start <= i < stop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, *operands = (array.data for array in _arrays(context, builder, signature.args[1:4], args[1:4]))
        first, last = args[4:]

        def read(nodes: Any, i: Any) -> Any:
            return builder.load(builder.gep(values, [builder.zext(builder.load(builder.gep(nodes, [i])), i.type)]))

        def loop(value: Callable[..., Any]) -> None:
            with cgutils.for_range(builder, last, start=first) as i:
                builder.store(value(*(read(nodes, i.index) for nodes in operands)), builder.gep(values, [i.index]))

        _for_each_operation(context, builder, args[0], loop)
        return context.get_dummy_value()

    return types.none(_WHOLE, memory, a, b, _WHOLE, _WHOLE), generate
