"""The lock that lets several threads call the library at once, and the cancelling of a fit on another thread.

The filters of `warnings` and PyTensor's configuration belong to the whole process. pandas, xarray, Numba and PyMC save
and restore them around small pieces of work, and two threads that do so at once leave the wrong ones behind. So our
Python code runs under one lock, which is released while compiled chains run and handed on between PyMC's draws.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from pymc_latent.kernels.runtime.blas import one_thread

_POLL_SECONDS = 0.1


class _Process:
    """The library's locks, and its limit on BLAS threads, which all threads of a process share."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Replace the locks by free ones. A forked child calls this, since the threads that held them are gone."""
        self.lock, self.turnstile, self.blas_lock = threading.Lock(), threading.Lock(), threading.Lock()
        self.owner: int | None = None
        self.blas_users, self.blas_limit = 0, contextlib.ExitStack()


class _Thread(threading.local):
    is_exclusive = False
    is_cancelled: Callable[[], bool] | None = None


_PROCESS, _THREAD = _Process(), _Thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_PROCESS.reset)


def _acquire() -> None:
    """Take the library's lock, or give up without it if this thread's work is cancelled during the wait.

    A waiting thread holds a second lock, the turnstile, so that the releasing thread cannot take the lock straight
    back.
    """
    _THREAD.is_exclusive = True
    while not _PROCESS.turnstile.acquire(timeout=_POLL_SECONDS):
        if _is_cancelled():
            return
    try:
        while not _PROCESS.lock.acquire(timeout=_POLL_SECONDS):
            if _is_cancelled():
                return
        _PROCESS.owner = threading.get_ident()
    finally:
        _PROCESS.turnstile.release()


def _release() -> None:
    _THREAD.is_exclusive = False
    if _PROCESS.owner == threading.get_ident():
        _PROCESS.owner = None
        _PROCESS.lock.release()


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Hold the library's reentrant lock inside a `with` block.

    A thread whose work is cancelled while it waits enters the block without the lock.
    """
    if _THREAD.is_exclusive:
        yield
        return
    try:
        _acquire()
        yield
    finally:
        _release()


@contextlib.contextmanager
def concurrent() -> Iterator[None]:
    """Release the library's lock inside a `with` block that only runs compiled code or waits for other threads."""
    was_exclusive = _THREAD.is_exclusive
    try:
        _release()
        yield
    finally:
        if was_exclusive:
            _acquire()


@contextlib.contextmanager
def cancellable(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Inside a `with` block, make each `checkpoint` on this thread raise once `is_cancelled()` is true.

    This lets Ctrl-C, which reaches only the main thread, stop a fit on a worker thread.
    """
    before, _THREAD.is_cancelled = _THREAD.is_cancelled, is_cancelled
    try:
        yield
    finally:
        _THREAD.is_cancelled = before


def is_cancellable() -> bool:
    return _THREAD.is_cancelled is not None


def _is_cancelled() -> bool:
    return _THREAD.is_cancelled is not None and _THREAD.is_cancelled()


def raise_if_cancelled() -> None:
    if _is_cancelled():
        raise InterruptedError("The fit was interrupted.")


def checkpoint() -> None:
    """Let another thread that is waiting to use this package take a turn, and stop if this fit was cancelled.

    The package's Python code runs under one global lock. If another thread is waiting for it, it is released and then
    taken again. Cancellation raises `InterruptedError`.
    """
    if _THREAD.is_exclusive and _PROCESS.turnstile.locked():
        _release()
        _acquire()
    raise_if_cancelled()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread inside a `with` block. The limit lasts until every thread has left such a block."""
    with _PROCESS.blas_lock:
        if not _PROCESS.blas_users:
            _PROCESS.blas_limit.enter_context(one_thread())
        _PROCESS.blas_users += 1
    try:
        yield
    finally:
        with _PROCESS.blas_lock:
            _PROCESS.blas_users -= 1
            if not _PROCESS.blas_users:
                _PROCESS.blas_limit.close()
