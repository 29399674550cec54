"""Python's collector of cycles, held back while many objects are made and few are freed."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """With PyMC imported, a full collection takes a third of a second, and building graphs sets off several."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
