"""The calling convention of every compiled kernel.

A kernel is a `Frame`: a dataclass of arrays and numbers with a `run` method. Numba compiles `run` once,
to a C function of one pointer, and keeps it on disk. A `Linker` lays the fields out behind that pointer.
Since all kernels have one signature, a sweep is a table of addresses, and a new model compiles nothing.

Inside `run`, fields are read-only attributes (the contents of arrays may be written) and methods are
not available: shared code is a `@routine`, which may take a frame as an argument.
"""

import ctypes
import dataclasses
import functools
import hashlib
import inspect
import re
import sys
import threading
from collections.abc import Callable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, dataclass_transform, get_args, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from pymc_latent.kernels.runtime.cache import awaits_compiling, cached_cfunc
from pymc_latent.kernels.runtime.collector import collector_paused
from pymc_latent.kernels.runtime.routines import register
from pymc_latent.kernels.runtime.supply import Supply

Whole = int | np.int64
Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Cube = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Singles = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
Table = Annotated[NDArray[np.int64], types.int64[:, ::1]]
# Positions are unsigned, so that Numba emits no test for negative indices.
Index = Annotated[NDArray[np.uint32], types.uint32[::1]]
Index2 = Annotated[NDArray[np.uint32], types.uint32[:, ::1]]
Index3 = Annotated[NDArray[np.uint32], types.uint32[:, :, ::1]]
Stream = Annotated[NDArray[np.uint64], types.uint64[::1]]
# A list of frames in Python; in compiled code, rows of (function, frame) addresses for `execute`.
Calls = Annotated[Any, types.int64[:, ::1]]

# No flag that assumes finite values: NaN and infinity keep their meaning.
_EXACT = {"error_model": "numpy", "fastmath": {"contract"}}
_REORDERED = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_CACHE_LINE = 64
_WORD = ir.IntType(64)
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_COMPILING = threading.Lock()

Function = TypeVar("Function", bound=Callable[..., Any])


class Status(IntEnum):
    """What `run` returns. A compiled function that raises returns zero, so zero is a failure."""

    CRASHED = 0
    OK = 1
    NOT_FINITE = 2
    IMPROPER = 3
    SINGULAR = 4


CRASHED, OK, NOT_FINITE, IMPROPER, SINGULAR = map(int, Status)

# The entries of a chain's clock. The length of tuning is zero where it is not known.
CLOCK_SIZE = 6
ITERATION, TUNING, KEPT, STOP, POSITION, TUNING_LENGTH = range(CLOCK_SIZE)


def _internal(function: Function, **options: Any) -> Function:
    # Counting references costs more than short loops do, but returning an array needs it.
    returned = function.__annotations__.get("return")
    counted = any(hasattr(kind, "__metadata__") for kind in (returned, *get_args(returned)))
    register(function, _nrt=counted, **options)
    return function


def routine(function: Function) -> Function:
    """Make a function callable from compiled code. It cannot allocate arrays."""
    return _internal(function, **_EXACT)


def inline(function: Function) -> Function:
    """A routine that is always inlined, so that loops over it can be vectorised."""
    return _internal(function, forceinline=True, **_EXACT)


def reduction(function: Function) -> Function:
    """An inlined routine whose sums may be reordered, and so vectorised."""
    return _internal(function, forceinline=True, **_REORDERED)


def shared(name: str) -> Any:
    """Declare a field that the linker fills with the chain's array of this name."""
    return dataclasses.field(default=None, metadata={"shared": name})


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a kernel module and those it imports; Numba's own cache watches a single file.

    A test holds kernels to the one form of import that this sees: `from module import name`.
    """
    source = Path(inspect.getfile(sys.modules[module])).read_text(encoding="utf-8")
    imported = re.findall(r"^from (pymc_latent\.kernels\S*) import", source, re.MULTILINE)
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:12]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Frame:
    """The arguments and working memory of one kernel call."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True, eq=False, repr=False)
        if cls.__module__.startswith("pymc_latent.kernels."):
            _source_digest(cls.__module__)  # at import: an upgrade may replace the files while this process runs

    def run(self) -> int:
        """The kernel. Returns a `Status`."""
        raise NotImplementedError

    def __call__(self, **arrays: NDArray[Any]) -> Status:
        """Run once from Python, in place, with `arrays` as the shared fields."""
        return Linker(arrays).link(self)()


class Callback(Frame):
    """A frame whose `run` stays in Python. Its exception is kept in `Linker.error`."""


class _FrameType(types.Type):
    def __init__(self, name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields
        super().__init__(name)


register_model(_FrameType)(models.OpaqueModel)


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = _FrameType

    def generic_resolve(self, frame: _FrameType, name: str) -> Any:
        return frame.fields[name][1] if name in frame.fields else None


@lower_getattr_generic(_FrameType)
def _load_field(context: Any, builder: Any, frame: _FrameType, pointer: Any, name: str) -> Any:
    offset, kind = frame.fields[name]
    words = builder.bitcast(pointer, _WORD.as_pointer())

    def word(k: int) -> Any:
        value = builder.load(builder.gep(words, [_WORD(offset + k)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, _FrameType):
        return builder.inttoptr(word(0), cgutils.voidptr_t)
    if not isinstance(kind, types.Array):
        return builder.bitcast(word(0), context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    strides = [_WORD(kind.dtype.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@intrinsic
def _invoke(typing_context: Any, function: Any, frame: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = builder.inttoptr(args[0], ir.FunctionType(_WORD, [cgutils.voidptr_t]).as_pointer())
        return builder.call(entry, [builder.inttoptr(args[1], cgutils.voidptr_t)])

    return types.int64(types.int64, types.int64), generate


@inline
def call(calls: Calls, k: int) -> int:
    """Run the k-th of a list of frames."""
    return _invoke(calls[k, 0], calls[k, 1])


@routine
def execute(calls: Calls) -> int:
    """Run a list of frames in order, up to the first that fails."""
    for k in range(len(calls)):
        status = call(calls, k)
        if status != OK:
            return status
    return OK


@functools.cache
def _layout(cls: Any) -> _FrameType:
    hints = get_type_hints(cls, include_extras=True)
    fields, offset = {}, 0
    for field in dataclasses.fields(cls):
        hint = hints[field.name]
        if get_args(hint):
            kind = get_args(hint)[1]
        else:
            kind = {int: types.int64, bool: types.int64, float: types.float64}.get(hint) or _layout(hint)
        fields[field.name] = (offset, kind)
        offset += 1 + getattr(kind, "ndim", 0)
    return _FrameType(f"{cls.__name__}_{_source_digest(cls.__module__)}", fields)


@functools.cache
def _packing(cls: Any) -> list[tuple[str, Any, str]]:
    """Each field's name, plain Python kind and shared source: Numba's types are slow to compare."""
    packing = []
    for field in dataclasses.fields(cls):
        kind = _layout(cls).fields[field.name][1]
        plain: Any = {types.int64: int, types.float64: float}.get(kind, Frame)
        plain = (np.dtype(kind.dtype.name), kind.ndim) if isinstance(kind, types.Array) else plain
        packing.append((field.name, plain, field.metadata.get("shared", "")))
    return packing


@functools.cache
def _compile(cls: Any) -> Any:
    signature = types.int64(_layout(cls))
    with collector_paused():
        try:
            return cached_cfunc(cls.run, signature, _EXACT)
        except (RuntimeError, OSError):  # nowhere to write a cache
            return numba.cfunc(signature, **_EXACT)(cls.run)


def _called(root: Frame) -> list[type]:
    """The kernels that running a frame can call, with its own."""
    kernels, seen, frames = [type(root)], {id(root)}, [root]
    for frame in (frame for frame in frames if not isinstance(frame, Callback)):
        for value in vars(frame).values():
            calls = value if isinstance(value, list | tuple) else []
            kernels += map(type, calls)
            new = [held for held in (value, *calls) if isinstance(held, Frame) and id(held) not in seen]
            seen.update(map(id, new))
            frames += new
    return [
        kernel for kernel in dict.fromkeys(kernels) if issubclass(kernel, Frame) and not issubclass(kernel, Callback)
    ]


def _is_absent(cls: Any) -> bool:
    return awaits_compiling(cls.run, types.int64(_layout(cls)))


_SUPPLY = Supply(_is_absent, _compile)


def _aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """A copy that starts on a cache line: a vector that straddles two is slow to store and load again."""
    room = np.empty(array.nbytes + _CACHE_LINE, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.__array_interface__["data"][0] % _CACHE_LINE)
    copy[...] = array
    return copy


class Linker:
    """Lays frames out in memory, and keeps alive everything that they point to.

    With `private=True` every writable float array is copied, so that several chains can link the same
    frames. Integer arrays and read-only arrays are never copied: kernels keep no state in them.
    """

    def __init__(self, arrays: dict[str, NDArray[Any]], private: bool = False) -> None:
        self.arrays = arrays
        self.error: BaseException | None = None
        self._private = private
        self._held: dict[int, tuple[Any, Any]] = {}
        self._root = Frame()  # that is being linked

    def link(self, frame: Frame) -> Callable[[], Status]:
        """Return a function that runs the frame without holding the GIL."""
        self._root = frame
        function, pointer = self._addresses(frame)
        entry = _ENTRY(function)
        return lambda _alive=(self, frame): Status(entry(pointer))  # type: ignore[misc]

    def own(self, array: NDArray[Any]) -> NDArray[Any]:
        """The array that linked kernels use in place of `array`."""
        if self._private and array.dtype.kind == "f" and array.flags.writeable:
            return self._once(array, lambda: _aligned_copy(array))
        return array

    def adopt(self, array: NDArray[Any]) -> NDArray[Any]:
        """Let kernels use this very array, even in a private linker."""
        return self._once(array, lambda: array)

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if id(key) not in self._held:
            self._held[id(key)] = (key, make())
        return self._held[id(key)][1]

    def _addresses(self, frame: Any) -> tuple[int, int]:
        if isinstance(frame, Callback):
            entry = self._once(frame, lambda: self._wrap(frame))
            return cast(int, ctypes.cast(entry, ctypes.c_void_p).value), 0
        with _COMPILING:
            if type(frame) not in _SUPPLY.ready:
                _SUPPLY.provide(_called(self._root))
            compiled = _compile(frame.__class__)
        return compiled.address, self._pointer(frame)

    def _wrap(self, frame: Any) -> Any:
        arrays = {k: self.own(v) for k, v in vars(frame).items() if isinstance(v, np.ndarray)}
        local = dataclasses.replace(frame, **arrays)

        def entry(_: int) -> int:
            try:
                return local.run()
            except BaseException as error:
                self.error = error
                return Status.CRASHED

        return _ENTRY(entry)

    def _pointer(self, frame: Frame) -> int:
        return self._once(frame, lambda: self._words(frame)).ctypes.data

    def _words(self, frame: Any) -> Integers:
        words: list[int] = []
        for name, kind, source in _packing(frame.__class__):
            value = getattr(frame, name)
            if kind is Frame:
                words.append(self._pointer(value))
            elif kind is int:
                words.append(int(value))
            elif kind is float:
                words.append(int(np.float64(value).view(np.int64)))
            else:
                array = self.arrays[source] if value is None else self._array(value, *kind)
                words += [array.__array_interface__["data"][0], *array.shape]
        return np.array(words, dtype=np.int64)

    def _array(self, value: NDArray[Any] | Sequence[Frame], dtype: np.dtype[Any], ndim: int) -> NDArray[Any]:
        if not isinstance(value, np.ndarray):
            calls = value
            return self._once(calls, lambda: np.array([*map(self._addresses, calls)], np.int64).reshape(-1, 2))
        if value.ndim != ndim:
            raise TypeError(f"A kernel expected {ndim} axes and was given shape {value.shape}.")
        if value.dtype == dtype and value.flags.c_contiguous:
            return self.own(value)
        return self._once(value, lambda: np.ascontiguousarray(value, dtype=dtype))
