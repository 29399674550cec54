"""Checks and conversions of the arguments of public functions."""

import contextvars
import functools
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

import numpy as np
import psutil

from pymc_latent._threads import exclusive

_LONGEST_HORIZON = 1_000_000
_PYTHON_TYPES = {"b": bool, "i": int, "u": int, "f": float}  # by the kind of a NumPy dtype

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class PublicCall:
    """A running call of a public function. A factory notes in `decisions` what it has chosen from its data.

    `restated` holds arguments in a plainer form than they were given in, to be stored in their place.
    """

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    decisions: dict[str, Any] = field(default_factory=dict)
    restated: dict[str, Any] = field(default_factory=dict)


_RUNNING: contextvars.ContextVar[PublicCall | None] = contextvars.ContextVar("public_call", default=None)


def current_call() -> PublicCall | None:
    """Return the innermost call of a public function that is running on this thread, or None."""
    return _RUNNING.get()


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function so that it receives NumPy scalars as Python's and runs under the library's lock."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Result:
        running = PublicCall(function, plain(args), plain(kwargs))
        token = _RUNNING.set(running)
        try:
            with exclusive():
                return running.function(*running.args, **running.kwargs)
        finally:
            _RUNNING.reset(token)

    return call


def plain(value: Any) -> Any:
    """Convert NumPy's booleans, integers and floats to Python's, also inside lists, tuples and dicts."""
    if isinstance(value, np.generic) or (type(value) is np.ndarray and value.ndim == 0):
        return _PYTHON_TYPES[value.dtype.kind](value) if value.dtype.kind in _PYTHON_TYPES else value
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return {key: plain(entry) for key, entry in value.items()} if type(value) is dict else value


def read_count(value: Any, name: str, minimum: int) -> int:
    """Return an argument as an int. Raise a `ValueError` unless it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def read_horizon(value: Any, name: str, minimum: int) -> int:
    """Return a forecast horizon as an int. Raise a `ValueError` unless it is between `minimum` and a million."""
    if (steps := read_count(value, name, minimum)) > _LONGEST_HORIZON:
        raise ValueError(f"`{name}` is {steps:,}, but a horizon can have at most {_LONGEST_HORIZON:,} steps.")
    return steps


def require_memory(floats: int, what: str, way_out: str) -> None:
    """Raise a `MemoryError` if this many floats would not fit in the free memory.

    The message names the result, `what`, and ends with the advice `way_out`.
    """
    if (needed := floats * np.dtype(float).itemsize) > (free := psutil.virtual_memory().available):
        raise MemoryError(f"{what} would take {needed / 1e9:,.1f} GB, and {free / 1e9:.1f} GB are free. {way_out}")


def check_choice(value: Any, name: str, *choices: Any) -> None:
    """Raise a `ValueError` unless an option, a string or a boolean, is one of `choices`."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {reprlib.repr(value)}.")
