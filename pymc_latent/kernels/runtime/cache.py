"""A version of Numba's disk cache of compiled code that ends each file with a checksum.

Numba unpickles whatever it finds, and LLVM ends the process on damaged machine code. Here a file that fails its
checksum counts as absent, so the kernel is compiled again and the file is replaced.

The checksum also covers what the file should hold: Numba's version, the function, its source and its signature. Numba
reuses file names, so after a failed write or a race an index can name intact machine code of another release.

This module rests on Numba's private classes. If they have changed, `frame.py` compiles kernels without a cache.
"""

import contextlib
import hashlib
import itertools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _checksum(label: str, contents: bytes) -> bytes:
    return hashlib.sha256(label.encode() + contents).digest()


def _read_checked(path: str, label: str) -> bytes | None:
    """Return a cache file's contents, or None if it is missing, damaged, or was written under another label."""
    try:
        stored = Path(path).read_bytes()
    except OSError:
        return None
    contents, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    return contents if checksum == _checksum(label, contents) else None


class _CheckedFiles(IndexDataCacheFile):
    """The checksummed cache files of one compiled function: an index, and machine code for each signature.

    A file is checked and unpickled from a single read, so another process cannot replace it in between. The index holds
    each signature as text, since it outlives upgrades that rename the signature's classes.
    """

    def load(self, key: Any) -> Any:
        name = self._load_index().get(repr(key))
        contents = name and _read_checked(self._data_path(name), self._label(key))
        return pickle.loads(contents) if contents else None

    def save(self, key: Any, data: Any) -> None:
        index = self._load_index()
        unused = (name for name in map(self._data_name, itertools.count(1)) if name not in index.values())
        name = index.get(repr(key)) or next(unused)
        with contextlib.suppress(OSError):  # on a full disk, this process still has the compiled kernel
            self._write_checked(self._data_path(name), self._label(key), data)
            self._save_index(index | {repr(key): name})

    def _load_index(self) -> dict[str, str]:
        contents = _read_checked(self._index_path, self._label("file names"))
        return pickle.loads(contents) if contents else {}

    def _save_index(self, index: dict[str, str]) -> None:
        self._write_checked(self._index_path, self._label("file names"), index)

    def _label(self, key: Any) -> str:
        return repr((self._version, self._index_name, self._source_stamp, key))

    def _write_checked(self, path: str, label: str, value: Any) -> None:
        contents = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(contents + _checksum(label, contents))


class _CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)


def cached_cfunc(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Compile a function as `numba.cfunc(signature, cache=True, **options)` does, but with checksummed cache files."""
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=dict(options))
    compiled._cache = _CheckedCache(function)
    compiled.compile()
    return compiled


def awaits_compiling(function: Callable[..., Any], signature: Any) -> bool:
    """Return whether the function's machine code is missing from the disk cache. Raise if there can be no cache."""
    cache = _CheckedCache(function)
    return repr(cache._index_key(signature, cpu_target.target_context.codegen())) not in cache._cache_file._load_index()
