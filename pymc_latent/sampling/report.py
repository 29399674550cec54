"""The log messages of `pml.sample`, in the form that `pm.sample` uses."""

import contextlib
import logging
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_latent.kernels.runtime.supply import LOG


def log_steps(model: Any, steps: Sequence[Any], chains: int, cores: int, compiled: bool = True) -> None:
    """Log how many chains run at a time, and each step with its variables."""
    at_once, steps = min(chains, cores), flatten_steps(CompoundStep(steps))
    kind = "Compiled" if compiled else "Multiprocess" if at_once > 1 else "Sequential"
    LOG.info(f"{kind} sampling ({_counted(chains, 'chain')} in {_counted(at_once, 'thread' if compiled else 'job')})")
    lines = [f"{type(s).__name__}: [{', '.join(model.values_to_rvs[v].name for v in s.vars)}]" for s in steps]
    for line in lines if len(lines) == 1 else ["CompoundStep", *(f">{line}" for line in lines)]:
        LOG.info(line)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


@contextlib.contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    """Within this context, drop the calling thread's log messages below the level of a warning, if `quiet` is set."""
    thread = threading.get_ident()

    def only_warnings(record: logging.LogRecord) -> bool:
        return not quiet or threading.get_ident() != thread or record.levelno >= logging.WARNING

    LOG.addFilter(only_warnings)
    try:
        yield
    finally:
        LOG.removeFilter(only_warnings)
