"""Run the chains of a fit side by side, under one progress bar, and collect their draws."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from pymc_latent._threads import concurrent, raise_if_cancelled
from pymc_latent.chains.chain import POLL_SECONDS, Chain, Draws
from pymc_latent.chains.compiled import CompiledSweep
from pymc_latent.chains.python import PythonChain, PythonSweep


@dataclass
class Run:
    """The draws from running a model's MCMC chains, and the exception, if any, that ended them early.

    `groups` maps each group of the result, such as `posterior`, to its arrays by name, each of shape (chain, draw,
    ...). `stopped_by` is the exception, or None after a full run.
    """

    groups: dict[str, dict[str, np.ndarray]]
    seconds: float
    stopped_by: BaseException | None
    chains: list[Any]

    @property
    def operation_raised(self) -> bool:
        """Whether sampling stopped because an operation of the model, evaluated in Python, raised an error.

        A compiled chain calls back into Python for operations that it cannot compile. An error there is recognised by
        being the `__cause__` of the exception that stopped the run.
        """
        return self.stopped_by is not None and isinstance(self.stopped_by.__cause__, Exception)

    @property
    def empty(self) -> bool:
        return not any(draws.shape[1] for group in self.groups.values() for draws in group.values())


class Chains:
    """The MCMC chains of one fit, with storage for their draws, ready to be run together.

    Each chain tunes for `tune` Gibbs sweeps, and then stores `draws` draws, one every `thin` sweeps. `starts` holds a
    starting point and a random generator for each chain. `new_chain` constructs one chain, from the same arguments as
    `CompiledChain` or `PythonChain`.
    """

    def __init__(
        self,
        sweep: CompiledSweep | PythonSweep,
        starts: Sequence[tuple[Any, np.random.Generator]],
        new_chain: Callable[..., Chain],
        tune: int,
        draws: int,
        thin: int,
        keep_warmup: bool,
    ) -> None:
        self._sweep, self._tune, self._draws, self._thin = sweep, tune, draws, thin
        self._warmup = tune if keep_warmup else 0
        self._stored = sweep.one_draw.allocate(len(starts), self._warmup + draws)
        self.chains = [new_chain(sweep, start, rng, tune, self._stored[k]) for k, (start, rng) in enumerate(starts)]

    def run(self, cores: int, progressbar: bool) -> Run:
        """Run the chains, `cores` at a time, to the end, to the first failure, or to Ctrl-C."""
        columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
        stopped_by: BaseException | None = None
        with Progress(*columns, auto_refresh=False, disable=not progressbar) as progress:
            total = self._tune + self._draws * self._thin
            bars = [progress.add_task(f"Chain {k}", total=total) for k in range(len(self.chains))]

            def show() -> None:
                for bar, chain in zip(bars, self.chains, strict=True):
                    progress.update(bar, completed=chain.sweeps)
                progress.refresh()

            began = time.perf_counter()
            try:
                if here := [chain for chain in self.chains if isinstance(chain, PythonChain)]:
                    for chain in here:
                        chain.report = show
                        self._sample(chain)
                else:
                    self._run_on_threads(cores, show)
            except (Exception, KeyboardInterrupt) as error:
                stopped_by = error
            seconds = time.perf_counter() - began
            show()
        return Run(self._groups(), seconds, stopped_by, self.chains)

    def _sample(self, chain: Chain) -> None:
        chain.skip(self._tune - self._warmup)
        chain.advance(self._warmup)
        chain.advance(self._draws, self._thin)

    def _run_on_threads(self, cores: int, show: Callable[[], None]) -> None:
        """Run the chains on a pool of `cores` threads, calling `show` regularly to update the progress bars.

        A thread either runs a compiled chain itself, or waits for a chain that runs in another process. If one chain
        fails, or on Ctrl-C, all are stopped.
        """
        with concurrent(), ThreadPoolExecutor(cores) as pool:
            try:
                pending = {pool.submit(self._sample, chain) for chain in self.chains}
                while pending:
                    done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    raise_if_cancelled()
                    show()
            except BaseException:
                for chain in self.chains:
                    chain.stop()
                raise

    def _groups(self) -> dict[str, dict[str, np.ndarray]]:
        """Return the chains' draws as ArviZ groups: `posterior`, `sample_stats` and their `warmup_` counterparts.

        If sampling ended early, the chains may differ in length. They are then cut to a common length, and any shorter
        chains are dropped. The length is chosen to keep the most draws after tuning or, if there are none, the most
        tuning draws.
        """
        counts = np.array([chain.kept for chain in self.chains])
        ignored = self._warmup if counts.max() > self._warmup else 0
        length = max(counts, key=lambda n: (n - ignored) * (counts >= n).sum())
        kept: Draws = self._stored[:, :length][slice(None) if (counts >= length).all() else counts >= length]
        groups = {}
        for prefix, part in (("", kept[:, self._warmup :]), ("warmup_", kept[:, : self._warmup])):
            groups[f"{prefix}posterior"] = part.posterior
            groups[f"{prefix}sample_stats"] = {k: self._sweep.reported_stat(k, v) for k, v in part.stats.items()}
        return groups
