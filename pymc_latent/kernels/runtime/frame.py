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
from typing import Annotated, Any, NamedTuple, TypeVar, cast, dataclass_transform, get_args, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model
from numpy.typing import NDArray

from pymc_latent.kernels.runtime.collector import collector_paused
from pymc_latent.kernels.runtime.routines import register
from pymc_latent.kernels.runtime.supply import LOG, Supply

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
    """The status code that a compiled kernel returns.

    A compiled function that raises an exception returns zero, so zero stands for a crash.
    """

    CRASHED = 0
    OK = 1
    NOT_FINITE = 2
    IMPROPER = 3
    SINGULAR = 4


CRASHED, OK, NOT_FINITE, IMPROPER, SINGULAR = map(int, Status)

# Positions in a chain's `clock` array: the sweeps done, a flag for tuning, the draws stored, a request to stop, the
# position of the running kernel in the sweep, and the number of tuning sweeps (zero if that is not known).
CLOCK_SIZE = 6
ITERATION, TUNING, KEPT, STOP, POSITION, TUNING_LENGTH = range(CLOCK_SIZE)


def _registered(function: Function, **options: Any) -> Function:
    # Counting references costs more than short loops do, but returning an array needs it.
    returned = function.__annotations__.get("return")
    counted = any(hasattr(kind, "__metadata__") for kind in (returned, *get_args(returned)))
    register(function, counted, **options)
    return function


def routine(function: Function) -> Function:
    """Decorate a function so that compiled kernels can call it. The function cannot allocate arrays."""
    return _registered(function, **_EXACT)


def inline(function: Function) -> Function:
    """Decorate a function so that compiled kernels can call it, always inlined, which lets their loops vectorise."""
    return _registered(function, forceinline=True, **_EXACT)


def reduction(function: Function) -> Function:
    """Decorate a function that computes sums, such as a dot product, for use inside Numba-compiled code.

    The function is inlined into its callers. The compiler may reorder its floating-point arithmetic, so that the sums
    can be vectorised.
    """
    return _registered(function, forceinline=True, **_REORDERED)


def shared(name: str) -> Any:
    """Declare that a compiled kernel's field refers to an array that all of a chain's kernels share, such as "rng".

    The `Linker` fills the field with the chain's own array of this name.
    """
    return dataclasses.field(default=None, metadata={"shared": name})


@functools.cache
def _source_digest(module: str) -> str:
    """Return a hash of the source of a kernel module and of the kernel modules that it imports.

    The hash is part of a kernel's cache key, since Numba's own cache watches only a single file. Only imports of the
    form `from module import name` are followed, and a test holds kernels to that form.
    """
    source = Path(inspect.getfile(sys.modules[module])).read_text(encoding="utf-8")
    imported = re.findall(r"^from (pymc_latent\.kernels\S*) import", source, re.MULTILINE)
    imported = [name for name in imported if name != Supply.__module__]  # which adds nothing to the machine code
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:12]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Frame:
    """The base class of compiled kernels: a dataclass of arguments and working arrays, with a `run` method."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, kw_only=True, eq=False, repr=False)
        if cls.__module__.startswith("pymc_latent.kernels."):
            _source_digest(cls.__module__)  # at import: an upgrade may replace the files while this process runs

    def run(self) -> int:
        """Do the kernel's work and return a `Status` code. Numba compiles each subclass's version of this method."""
        raise NotImplementedError

    def __call__(self, **arrays: NDArray[Any]) -> Status:
        """Run this compiled routine once from Python, and return its status code.

        The routine writes its results into its own arrays. `arrays` supplies, by name, those that a chain would
        normally provide to all its routines, such as the random generator's state `rng`. They fill the fields declared
        with `shared`.
        """
        return Linker(arrays).link(self)()


class Callback(Frame):
    """A kernel whose `run` method stays in Python, but which compiled code can call like any other.

    An exception that it raises is kept in `Linker.error`.
    """


class _FrameField(NamedTuple):
    """The place and type of one of a kernel's arguments in the block of 64-bit words that is passed to it."""

    offset: int
    kind: Any  # the Numba type
    plain: Any  # int, float, Frame, or an array's (dtype, ndim): Numba's types are slow to compare
    source: str  # the name of the chain's array, for a field declared with `shared`


class _FrameType(types.Type):
    def __init__(self, name: str, fields: dict[str, _FrameField]) -> None:
        self.fields = fields
        super().__init__(name)


register_model(_FrameType)(models.OpaqueModel)


@infer_getattr
class _FrameAttributes(AttributeTemplate):
    key = _FrameType

    def generic_resolve(self, frame: _FrameType, name: str) -> Any:
        return frame.fields[name].kind if name in frame.fields else None


@lower_getattr_generic(_FrameType)
def _load_field(context: Any, builder: Any, frame: _FrameType, pointer: Any, name: str) -> Any:
    """Emit the LLVM code that reads the field `name` of a compiled kernel's arguments, which lie behind `pointer`.

    The field is a number, an array, or a nested structure of arguments (a `Frame`).
    """
    offset, kind = frame.fields[name].offset, frame.fields[name].kind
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
        address, fields = args
        entry = builder.inttoptr(address, ir.FunctionType(_WORD, [cgutils.voidptr_t]).as_pointer())
        return builder.call(entry, [builder.inttoptr(fields, cgutils.voidptr_t)])

    return types.int64(types.int64, types.int64), generate


@inline
def call(calls: Calls, k: int) -> int:
    """Run the k-th kernel of a list from compiled code, and return its status code."""
    return _invoke(calls[k, 0], calls[k, 1])


@routine
def execute(calls: Calls) -> int:
    """Run a list of kernels in order from compiled code. Stop at the first that fails, and return its status code."""
    for k in range(len(calls)):
        status = call(calls, k)
        if status != OK:
            return status
    return OK


@functools.cache
def _layout(cls: Any) -> _FrameType:
    """Return the Numba type of a kernel class, which gives each field's offset in the kernel's block of arguments.

    The block consists of 64-bit words. A number or a pointer to a nested block takes one word. An array takes one for
    its address and one for each axis's length.
    """
    hints = get_type_hints(cls, include_extras=True)
    fields, offset = {}, 0
    for field in dataclasses.fields(cls):
        hint = hints[field.name]
        if get_args(hint):
            _, kind = get_args(hint)
            plain: Any = (np.dtype(kind.dtype.name), kind.ndim)
        elif hint in (int, bool, float):
            kind, plain = (types.float64, float) if hint is float else (types.int64, int)
        else:
            kind, plain = _layout(hint), Frame
        fields[field.name] = _FrameField(offset, kind, plain, field.metadata.get("shared", ""))
        offset += 1 + getattr(kind, "ndim", 0)
    return _FrameType(f"{cls.__name__}_{_source_digest(cls.__module__)}", fields)


@functools.cache
def _compile(cls: Any) -> Any:
    """Return a kernel class's `run` method as a compiled C function, from the disk cache if it is there."""
    signature = types.int64(_layout(cls))
    with collector_paused():
        try:
            from pymc_latent.kernels.runtime.cache import cached_cfunc

            return cached_cfunc(cls.run, signature, _EXACT)
        except Exception as error:  # nowhere to write, or Numba's cache has changed; a kernel's own fault recurs below
            LOG.info("Compiling pymc_latent's kernel %s, which cannot be kept on disk: %r", cls.__name__, error)
        return numba.cfunc(signature, **_EXACT)(cls.run)


def _called(root: Frame) -> list[type]:
    """Return the classes of all the compiled kernels that running `root` can call, including its own."""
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
    """Return whether a kernel class could be kept in the disk cache and has yet to be compiled into it."""
    try:
        from pymc_latent.kernels.runtime.cache import awaits_compiling

        return awaits_compiling(cls.run, types.int64(_layout(cls)))
    except Exception:  # as in `_compile`
        return False


_SUPPLY = Supply(_is_absent, _compile)


def _address_of(array: NDArray[Any]) -> int:
    address, _ = array.__array_interface__["data"]
    return address


def _aligned_copy(array: NDArray[Any]) -> NDArray[Any]:
    """Return a copy of an array that starts on a CPU cache line.

    A SIMD vector that straddles two lines is slow to store and load again.
    """
    room = np.empty(array.nbytes + _CACHE_LINE, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -_address_of(room) % _CACHE_LINE)
    copy[...] = array
    return copy


class Linker:
    """Binds compiled kernels to one chain's arrays, by packing their arguments into memory that it keeps alive.

    `arrays` supplies the arrays that all the chain's kernels share, which are the fields declared with `shared`. With
    `private=True` every writable float array is copied, so that several chains can use the same kernel objects. Integer
    arrays and read-only arrays are never copied, since kernels keep no state in them.
    """

    def __init__(self, arrays: dict[str, NDArray[Any]], private: bool = False) -> None:
        self.arrays = arrays
        self.error: BaseException | None = None
        self._private = private
        self._held: dict[int, tuple[Any, Any]] = {}
        self._root = Frame()  # the frame that was last passed to `link`

    def link(self, frame: Frame) -> Callable[[], Status]:
        """Compile a kernel if need be, and return a function of no arguments that runs it without holding the GIL."""
        self._root = frame
        function, pointer = self._addresses(frame)
        entry = _ENTRY(function)
        return lambda _alive=(self, frame): Status(entry(pointer))  # type: ignore[misc]

    def own(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return the version of `array` that this chain's compiled code reads and writes.

        If several chains share the same compiled routines, each needs its own working memory. A writable float array is
        then copied on first use, and that same copy is returned ever after. In every other case the result is `array`
        itself.
        """
        if self._private and array.dtype.kind == "f" and array.flags.writeable:
            return self._once(array, lambda: _aligned_copy(array))
        return array

    def adopt(self, array: NDArray[Any]) -> NDArray[Any]:
        """Make a chain's compiled routines write directly to `array`, and return that array.

        A chain normally gets its own copy of each writable array. This exempts one that the caller must read
        afterwards, such as the storage for the draws.
        """
        return self._once(array, lambda: array)

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        """Return `make()`, computed once for each object `key`, and keep both alive as long as the linker."""
        if id(key) not in self._held:
            self._held[id(key)] = (key, make())
        _, made = self._held[id(key)]
        return made

    def _addresses(self, frame: Any) -> tuple[int, int]:
        """Return the address of a kernel's machine code and the address of its block of arguments."""
        if isinstance(frame, Callback):
            entry = self._once(frame, lambda: self._wrap(frame))
            return cast(int, ctypes.cast(entry, ctypes.c_void_p).value), 0
        with _COMPILING:
            if type(frame) not in _SUPPLY.ready:
                _SUPPLY.provide(_called(self._root))
            compiled = _compile(frame.__class__)
        return compiled.address, self._pointer(frame)

    def _wrap(self, frame: Any) -> Any:
        """Return a C function that runs a Python callback on this chain's arrays and records any exception."""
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
        """Pack a kernel's fields into the block of 64-bit words that its compiled code reads."""
        words: list[int] = []
        for name, (_, _, kind, source) in _layout(frame.__class__).fields.items():
            value = getattr(frame, name)
            if kind is Frame:
                words.append(self._pointer(value))
            elif kind is int:
                words.append(int(value))
            elif kind is float:
                words.append(int(np.float64(value).view(np.int64)))
            else:
                array = self.arrays[source] if value is None else self._array(value, *kind)
                words += [_address_of(array), *array.shape]
        return np.array(words, dtype=np.int64)

    def _array(self, value: NDArray[Any] | Sequence[Frame], dtype: np.dtype[Any], ndim: int) -> NDArray[Any]:
        """Convert one argument of a compiled routine to the contiguous array of type `dtype` that its code expects.

        An argument that is itself a list of compiled routines becomes an integer table of their addresses.
        """
        if not isinstance(value, np.ndarray):
            calls = value
            return self._once(calls, lambda: np.array([*map(self._addresses, calls)], np.int64).reshape(-1, 2))
        if value.ndim != ndim:
            raise TypeError(f"A kernel expected {ndim} axes and was given shape {value.shape}.")
        if value.dtype == dtype and value.flags.c_contiguous:
            return self.own(value)
        return self._once(value, lambda: np.ascontiguousarray(value, dtype=dtype))
