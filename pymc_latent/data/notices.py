"""Issues warnings that point at the user's own line, and collects the warnings of one thread."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that is attributed to the user's line which called into the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def collected_warnings(category: type[Warning] = UserWarning) -> Iterator[list[str]]:
    """Collect this thread's distinct warnings of a category in a list, in place of showing them, in a `with` block.

    `warnings.catch_warnings` would act on every thread, and on leaving would undo what the others had set meanwhile.
    This adds one filter, which matches on this thread only, and removes the same one again.
    """
    messages: list[str] = []
    thread: int | None = threading.get_ident()
    latest = threading.local()

    # Python asks a filter about a warning's text, and then about its class. Only both together tell that it matches.
    class Text:
        pattern = "(?!)"  # for code that copies the filters to other processes; it matches nothing

        def match(self, text: str) -> bool:
            latest.text = text
            return True

    class Matching(type):
        def __subclasscheck__(cls, found: type) -> bool:
            matches = threading.get_ident() == thread and issubclass(found, category)
            if matches and latest.text not in messages:
                messages.append(latest.text)
            return matches

    entry = ("ignore", Text(), Matching("Collected", (Warning,), {}), None, 0)
    module: Any = warnings
    filters = module.filters
    filters.insert(0, entry)
    module._filters_mutated()  # or a warning that was shown once would not reach the filters again
    try:
        yield messages
    finally:
        thread = None
        for held in (filters, module.filters):  # another thread's `catch_warnings` may have made a copy
            with contextlib.suppress(ValueError):
                held.remove(entry)
