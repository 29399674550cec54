"""Numba intrinsics that call one of several functions of two floats, chosen at run time by an integer code.

Each is a switch on the code. The switch stands outside the loop, so that each loop calls one function and the compiler
can vectorise it.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

_FLOAT, _WHOLE = types.float64, types.int64
Cases = dict[int, Callable[[float, float], float]]


def _switch(cases: Cases, context: Any, builder: Any, code: Any, emit: Callable[[Callable[..., Any]], Any]) -> None:
    """Emit an LLVM switch on `code`, with one case for each function in `cases`.

    `emit` writes the body of a case. Its argument is a function that emits the case's call on two floats.
    """
    end = builder.append_basic_block("done")
    jump = builder.switch(code, end)
    for number, function in cases.items():
        kind = context.typing_context.resolve_value_type(function)
        value = context.get_function(kind, kind.get_call_type(context.typing_context, (_FLOAT, _FLOAT), {}))
        case = builder.append_basic_block(f"case_{number}")
        jump.add_case(code.type(number), case)
        builder.position_at_end(case)
        emit(lambda x, y, value=value: value(builder, (x, y)))
        builder.branch(end)
    builder.position_at_end(end)


def _arrays(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    return [context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)]


def on_scalars(cases: Cases) -> Any:
    """Return a compiled function `apply(op, x, y)`, whose result is cases[op](x, y)."""

    @intrinsic
    def apply(typing_context: Any, op: Any, x: Any, y: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            code, x, y = args
            result = cgutils.alloca_once_value(builder, x)
            _switch(cases, context, builder, code, lambda value: builder.store(value(x, y), result))
            return builder.load(result)

        return _FLOAT(_WHOLE, _FLOAT, _FLOAT), generate

    return apply


def on_arrays(cases: Cases) -> Any:
    """Return a compiled function `apply(op, x, y, out)` that sets out[k] = cases[op](x[k], y[k]) for every k.

    `out` must not overlap x or y.
    """

    @intrinsic
    def apply(typing_context: Any, op: Any, x: Any, y: Any, out: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            code, *arrays = args
            first, second, result = _arrays(context, builder, (x, y, out), arrays)
            pointers, count = (first.data, second.data, result.data), result.nitems

            def loop(value: Callable[..., Any]) -> None:
                with cgutils.for_range(builder, count) as k:
                    left, right, target = (builder.gep(pointer, [k.index], inbounds=True) for pointer in pointers)
                    builder.store(value(builder.load(left), builder.load(right)), target)

            _switch(cases, context, builder, code, loop)
            return context.get_dummy_value()

        return types.none(_WHOLE, x, y, out), generate

    return apply


def on_nodes(cases: Cases) -> Any:
    """Build a compiled function that applies one scalar operation to a range of expression-graph nodes.

    `cases` maps operation codes to functions of two floats. The result is called as `apply(op, memory, a, b, start,
    stop)`, where the array `memory` holds every node's value, and `a` and `b` hold the positions of each node's two
    operands. It sets memory[i] = cases[op](memory[a[i]], memory[b[i]]) for start <= i < stop.
    """

    @intrinsic
    def apply(typing_context: Any, op: Any, memory: Any, a: Any, b: Any, start: Any, stop: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            code, *arrays, first, last = args
            values, *operands = (array.data for array in _arrays(context, builder, (memory, a, b), arrays))

            def read(nodes: Any, i: Any) -> Any:
                return builder.load(builder.gep(values, [builder.zext(builder.load(builder.gep(nodes, [i])), i.type)]))

            def loop(value: Callable[..., Any]) -> None:
                with cgutils.for_range(builder, last, start=first) as i:
                    builder.store(value(*(read(nodes, i.index) for nodes in operands)), builder.gep(values, [i.index]))

            _switch(cases, context, builder, code, loop)
            return context.get_dummy_value()

        return types.none(_WHOLE, memory, a, b, _WHOLE, _WHOLE), generate

    return apply
