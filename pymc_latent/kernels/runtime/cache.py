"""Numba's cache on disk, with a checksum at the end of each file.

Numba unpickles whatever it finds, and LLVM ends the process on damaged machine code. Here a file that fails its
checksum counts as absent, so the kernel is compiled again and the file is replaced. Pickle ignores what follows it.
"""

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _intact(path: str) -> bool:
    try:
        stored = Path(path).read_bytes()
    except OSError:
        return False
    return hashlib.sha256(stored[:-_CHECKSUM_BYTES]).digest() == stored[-_CHECKSUM_BYTES:]


class _CheckedFiles(IndexDataCacheFile):
    def _load_index(self) -> dict[Any, str]:
        return super()._load_index() if _intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _intact(self._data_path(name)) else None

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[io.BytesIO]:
        contents = io.BytesIO()
        yield contents
        with super()._open_for_write(path) as file:
            file.write(contents.getvalue() + hashlib.sha256(contents.getvalue()).digest())


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


def cached_cfunc(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """What `numba.cfunc(signature, cache=True, **options)` makes of a function."""
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(options))
    compiled._cache = _CheckedCache(function)
    compiled.compile()
    return compiled


def awaits_compiling(function: Callable[..., Any], signature: Any) -> bool:
    """Whether there is a place for the function on disk, and it is not yet there."""
    try:
        cache = _CheckedCache(function)
    except (RuntimeError, OSError):
        return False
    return cache._index_key(signature, cpu_target.target_context.codegen()) not in cache._cache_file._load_index()
