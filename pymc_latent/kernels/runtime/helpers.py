"""Helper processes that compile kernels into the disk cache, in parallel with the process that needs them.

Numba compiles one function at a time in a process. A helper only saves time: whatever it fails to leave on disk is
compiled by the process that asked. Run as a script, this file is a helper, which reads a kernel's name from each line.
"""

import atexit
import contextlib
import importlib
import multiprocessing
import os
import subprocess
import sys
import threading
import types
from collections.abc import Callable, Sequence
from pathlib import Path

import numba

_PACKAGE = "pymc_latent"
_MOST_HELPERS = 3
_IDLE_SECONDS = 5  # a helper that has no work for this long ends


def available_cores() -> int:
    """Return the number of processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def kernel_named(name: str) -> type:
    """Import and return the kernel class with this full dotted name."""
    module, _, kernel = name.rpartition(".")
    return getattr(importlib.import_module(module), kernel)


def _spare_cores() -> int:
    """Return how many helper processes may be started to compile kernels.

    The worker of a process pool starts none, since its siblings have the other cores.
    """
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # false in a frozen program
    return min(available_cores() - 1, _MOST_HELPERS) if is_python and multiprocessing.parent_process() is None else 0


class Helpers:
    """A queue of kernels to compile, and the helper processes that work through it, each fed by its own thread."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Reset to no helper processes and an empty queue. A forked child calls this, since it inherits no threads."""
        self._changed, self._count = threading.Condition(), 0
        self._waiting: list[type] = []
        self._taken: set[type] = set()

    def share(self, needed: Sequence[type], later: Sequence[type], compile_here: Callable[[type], object]) -> None:
        """Compile the `needed` kernels, dividing them between this process and the helper processes.

        Return when each has been compiled, or tried by a helper. `compile_here` compiles one in this process. Idle
        helpers go on to the kernels in `later`.
        """
        with self._changed:
            queue = dict.fromkeys([*needed, *self._waiting, *later])
            self._waiting = [k for k in queue if k not in self._taken and k.__module__.startswith(f"{_PACKAGE}.")]
            self._waiting.sort(key=lambda kernel: kernel not in needed)
            first = next((kernel for kernel in needed if self._claim(kernel)), None)
            while self._count < min(_spare_cores(), len(self._waiting)):
                self._count += 1
                threading.Thread(target=self._serve, daemon=True).start()
            self._changed.notify_all()
        for kernel in needed:
            if kernel is first or self._claim(kernel):
                compile_here(kernel)
        while not self._taken.isdisjoint(needed):
            with self._changed:
                spare = self._waiting.pop() if self._waiting else None
                if spare is None:
                    self._changed.wait_for(lambda: self._taken.isdisjoint(needed))
            if spare is not None:
                compile_here(spare)

    def _claim(self, kernel: type) -> bool:
        """Take a Numba routine off the queue for background compilation, so that this process can compile it.

        Return False if a helper process is already compiling the routine `kernel`, and True otherwise.
        """
        with self._changed:
            self._waiting = [other for other in self._waiting if other is not kernel]
            return kernel not in self._taken

    def _next(self, done: type | None, patience: float) -> type | None:
        """Return the next kernel that a helper process should compile, after marking the kernel `done` as finished.

        Return None if the queue stays empty for `patience` seconds.
        """
        with self._changed:
            self._taken -= {done}
            self._changed.notify_all()
            if not (patience and self._changed.wait_for(lambda: self._waiting, patience)):
                return None
            self._taken.add(kernel := self._waiting.pop(0))
            return kernel

    def _serve(self) -> None:
        """Start one helper process, and send it kernels from the queue until it is idle or fails."""
        command = [sys.executable, "-P", __file__]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        with contextlib.suppress(AttributeError):  # without this setting of Numba's, the helper inherits the variable
            env["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR
        pipe, kernel = subprocess.PIPE, None
        try:
            with (
                contextlib.suppress(OSError),
                subprocess.Popen(command, 0, env=env, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL) as helper,
            ):
                assert helper.stdin is not None and helper.stdout is not None
                atexit.register(helper.kill)
                while helper.stdout.readline() and (kernel := self._next(kernel, _IDLE_SECONDS)):
                    helper.stdin.write(f"{kernel.__module__}.{kernel.__qualname__}\n".encode())
                helper.kill()  # a forked process may be holding its input open
        finally:
            with self._changed:
                self._count -= 1
                self._next(kernel, 0)


HELPERS = Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=HELPERS.forget)


def _run_as_helper() -> None:
    """Compile each kernel named on standard input. Print an empty line when ready, and after each kernel.

    The package's `__init__` is bypassed, because it imports PyMC, which is slow and not needed here.
    """
    package = sys.modules[_PACKAGE] = types.ModuleType(_PACKAGE)
    package.__path__ = [str(Path(__file__).parents[2])]
    compiled = importlib.import_module(f"{_PACKAGE}.kernels.runtime.frame")._compile
    answers, sys.stdout = sys.stdout, sys.stderr
    print(file=answers, flush=True)
    for line in sys.stdin:
        compiled(kernel_named(line.strip()))
        print(file=answers, flush=True)


if __name__ == "__main__":
    _run_as_helper()
