"""Why a model, or a part of one, is not sampled by our steps."""

import contextlib
from collections.abc import Iterator

from pymc.exceptions import SamplingError


class Unreadable(Exception):
    """The model has something that only PyMC can evaluate."""


class ReaderFault(Unreadable):
    """It is our reader that has failed on the model."""


class OverLimit(Exception):
    """An operation is too large to write out in nodes. The argument is the limit."""


class NoGradient(Exception):
    """An expression cannot be differentiated in compiled code. The argument says why."""


class Unsampleable(ValueError):
    """No sampler of the model's variables could get it right, PyMC's included."""


class InvalidData(ValueError):
    """The data leave the model without a density, unless PyMC finds one."""


class Disagreement(SamplingError):
    """PyMC's own evaluation contradicts our reading, at a point that a chain visited or proposed."""


FAULT = "our reader failed on it"


@contextlib.contextmanager
def faults_as_unreadable(*expected: type[Exception]) -> Iterator[None]:
    """What the reader was not built for must cost speed and not the fit: PyMC may well sample it."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (Unreadable, Unsampleable, InvalidData, Warning, *expected)):
            raise
        raise ReaderFault(f"{FAULT} with {type(error).__name__}: {str(error).partition(chr(10))[0]}") from error
