"""What a compiled run logs, in the form that `pm.sample` uses."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from pymc_latent.kernels.runtime.supply import LOG


def log_steps(model: Any, steps: Sequence[Any], chains: int, cores: int) -> None:
    threads = min(chains, cores)
    LOG.info(f"Compiled sampling ({chains} chain{'s' * (chains > 1)} in {threads} thread{'s' * (threads > 1)})")
    lines = [f"{type(s).__name__}: [{', '.join(model.values_to_rvs[v].name for v in s.vars)}]" for s in steps]
    for line in lines if len(lines) == 1 else ["CompoundStep", *(f">{line}" for line in lines)]:
        LOG.info(line)


@contextlib.contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    def only_warnings(record: logging.LogRecord) -> bool:
        return not quiet or record.levelno >= logging.WARNING

    LOG.addFilter(only_warnings)
    try:
        yield
    finally:
        LOG.removeFilter(only_warnings)
