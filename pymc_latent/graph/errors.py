"""Exceptions that say why a model, or a part of one, cannot be sampled by the compiled steps."""

import contextlib
from collections.abc import Iterator

from pymc.exceptions import SamplingError


class Unreadable(Exception):
    """Raised when part of a PyMC model cannot be converted to compiled code, so that only PyMC can evaluate it."""


class ReaderFault(Unreadable):
    """Raised when translating a model fails with an unexpected error in this package. PyMC then samples the model."""


class OverLimit(Exception):
    """Raised when an operation is too large to expand into scalar graph nodes. Its argument is the size limit."""


class NoLoop(Exception):
    """Raised when a `scan` cannot run in compiled code. Its message says why, as a phrase that follows "which"."""


class NoGradient(Exception):
    """Raised when an expression cannot be differentiated in compiled code. Its message says why."""


class Unsampleable(ValueError):
    """Raised for a model that no sampler, PyMC's included, could sample correctly."""


class InvalidData(ValueError):
    """Raised when the data appear impossible under the model, such as a negative count.

    The user sees this error only if PyMC's own log-density at the initial point is not finite either.
    """


class Disagreement(SamplingError):
    """Raised when PyMC's log-density differs from the compiled one at a point that a chain visited or proposed."""


FAULT = "our reader failed on it"


@contextlib.contextmanager
def faults_as_unreadable(*expected: type[Exception]) -> Iterator[None]:
    """Turn an unexpected exception while translating a model into `ReaderFault`, so that PyMC samples it instead.

    Warnings, the `expected` types, `Unreadable`, `Unsampleable` and `InvalidData` pass through unchanged.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, (Unreadable, Unsampleable, InvalidData, Warning, *expected)):
            raise
        raise ReaderFault(f"{FAULT} with {type(error).__name__}: {str(error).partition(chr(10))[0]}") from error
