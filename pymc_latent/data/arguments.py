"""Checks of the arguments that shape a model."""

import reprlib
from numbers import Integral
from typing import Any

import numpy as np


def read_count(value: Any, name: str, minimum: int) -> int:
    """Check a whole-number option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, *choices: Any) -> None:
    """Check an option that has a few possible values."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {reprlib.repr(value)}.")
