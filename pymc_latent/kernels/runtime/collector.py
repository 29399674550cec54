"""A pause of Python's garbage collector, for work that makes many objects and frees few."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Switch off Python's cyclic garbage collector inside a `with` block.

    With PyMC imported, a full collection takes a third of a second, and building graphs sets off several.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
