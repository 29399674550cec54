"""Run the chains of a fit side by side, under one progress bar, and collect their draws."""

import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn

from pymc_latent._threads import concurrent, raise_if_cancelled
from pymc_latent.chains.chain import POLL_SECONDS, Chain, Draws
from pymc_latent.chains.compiled import CompiledSweep
from pymc_latent.chains.python import PythonChain, PythonSweep
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.sampling.lengths import DEFAULT_TUNE, Lengths, Stage, StoppingRule
from pymc_latent.sampling.mixing import Mixing, assess

_TURNS = 20  # in which the chains fill a thinned stage, so that they are about level at Ctrl-C
_ROUGH_ENTRIES = 250  # of each variable, for diagnostics that cannot end the run
_SHOWN_ENTRIES, _SHOWN_SECONDS = 50, 2.0  # for the ESS in the progress bar, between two stages
_MOVED_AT_ONCE = 50  # rows, of which NumPy makes a copy
_LONG_RUN = 20_000  # sweeps a chain


@dataclass
class Run:
    """The draws from running a model's MCMC chains, and the exception, if any, that ended them early.

    `groups` maps each group of the result, such as `posterior`, to its arrays by name, each of shape (chain, draw,
    ...). `stopped_by` is the exception, or None after a full run. `stage` says at which sweeps the draws were taken.
    `mixing` holds their diagnostics, if the run chose its length.
    """

    groups: dict[str, dict[str, np.ndarray]]
    seconds: float
    stopped_by: BaseException | None
    chains: list[Any]
    stage: Stage
    mixing: Mixing | None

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


class _Bars:
    """A progress bar for each chain. The first also shows the least ESS so far, if the run chooses its length."""

    def __init__(self, chains: list[Chain], rule: StoppingRule, enabled: bool) -> None:
        times = TimeElapsedColumn(), TimeRemainingColumn()
        columns = "{task.description}", BarColumn(), MofNCompleteColumn(), *times, "{task.fields[note]}"
        self.progress = Progress(*columns, auto_refresh=False, disable=not enabled)
        add = functools.partial(self.progress.add_task, total=rule.expected_end, note="")
        self._bars = {add(f"Chain {k}"): chain for k, chain in enumerate(chains)}
        self._rule, self._enabled, self._note = rule, enabled, ""
        self._shown = self._noted = time.monotonic()

    @property
    def want_ess(self) -> bool:
        return self._enabled and time.monotonic() > self._noted + _SHOWN_SECONDS

    def note(self, mixing: Mixing) -> None:
        self._note, self._noted = f"ESS {mixing.least_ess:.0f} of {mixing.target_ess:.0f}", time.monotonic()

    def show(self, ended: bool = False) -> None:
        if not ended and time.monotonic() < self._shown + POLL_SECONDS / 2:
            return
        total = self._rule.stage.end if ended else self._rule.expected_end
        for k, (bar, chain) in enumerate(self._bars.items()):
            self.progress.update(bar, completed=chain.sweeps, total=total, note="" if k else self._note)
        self.progress.refresh()
        self._shown = time.monotonic()


class Chains:
    """The MCMC chains of one fit, with storage for their draws, ready to be run together.

    `starts` holds a starting point and a random generator for each chain. `new_chain` constructs one chain, from the
    same arguments as `CompiledChain` or `PythonChain`. The first rows of the storage hold the tuning draws, if those
    are kept. The other rows hold the posterior draws, and are reused when a run is extended to reach its target ESS.
    """

    def __init__(
        self,
        sweep: CompiledSweep | PythonSweep,
        starts: Sequence[tuple[Any, np.random.Generator]],
        new_chain: Callable[..., Chain],
        lengths: Lengths,
        keep_warmup: bool,
        new_rule: Callable[[Lengths, int], StoppingRule] = StoppingRule,
    ) -> None:
        rows = lengths.most_draws(len(starts) * sum(array.size for array in sweep.one_draw.arrays))
        self._sweep, self._lengths, self._rule = sweep, lengths, new_rule(lengths, rows)
        self._warmup = lengths.tune if keep_warmup else 0
        self._stored = sweep.one_draw.allocate(len(starts), self._warmup + rows)  # a page takes memory once written
        self._stage = self._rule.stage
        self._abandoned: Stage | None = None  # the stage before, if none of its draws carried over
        self.chains = [new_chain(sweep, x, rng, lengths.tune, self._stored[k]) for k, (x, rng) in enumerate(starts)]

    def run(self, cores: int, progressbar: bool, advise: Callable[[Mixing], str] | None = None) -> Run:
        """Run the chains, `cores` at a time, to the end, to the first failure, or to Ctrl-C.

        If the run turns out to be long, any advice that `advise` gives on the diagnostics so far is logged, once.
        """
        bars, mixing = _Bars(self.chains, self._rule, progressbar), None
        stopped_by: BaseException | None = None
        with bars.progress:
            began = time.perf_counter()
            try:
                self._fill(cores, bars)
                mixing = self._continue(cores, bars, advise) if self._lengths.chosen else None
            except (Exception, KeyboardInterrupt) as error:
                stopped_by = error
            seconds = time.perf_counter() - began
            bars.show(ended=True)
        groups, stage = self._groups(isinstance(stopped_by, KeyboardInterrupt))
        return Run(groups, seconds, stopped_by, self.chains, stage, mixing)

    def _continue(self, cores: int, bars: _Bars, advise: Callable[[Mixing], str] | None) -> Mixing:
        """Extend the chains until they converge or the stopping rule gives up, and return their final diagnostics."""
        while True:
            bars.note(mixing := self._assess(self._stage.draws, _ROUGH_ENTRIES if self._stage.tuning else None))
            if not self._rule.goes_on(mixing, max(chain.operations() for chain in self.chains)):
                return mixing
            is_long = self._rule.expected_end >= _LONG_RUN and self._stage.end > DEFAULT_TUNE
            if advise and is_long and (advice := advise(mixing)):
                LOG.info(f"Converging will take tens of thousands of sweeps, or more. {advice}")
                advise = None
            with ThreadPoolExecutor(1) as thread:  # which Ctrl-C does not reach, so that no draws are left half moved
                thread.submit(self._enter, self._rule.stage).result()
            self._fill(cores, bars)

    def _first_row(self, stage: Stage) -> int:
        """Return the storage row for the first draw of a stage of the run, which follows any kept tuning draws.

        The first stage lies within the initial tuning, so its draws share rows with the kept tuning draws.
        """
        return min(self._warmup, stage.burn_in)

    def _assess(self, draws: int, most_entries: int | None) -> Mixing:
        first = self._first_row(self._stage)
        return assess(self._stored[:, first : first + draws].posterior, self._lengths.target_ess or 0, most_entries)

    def _enter(self, stage: Stage) -> None:
        """Switch the run to a new burn-in and thinning, and move the stored draws that still fit them to the front."""
        before, first = self._stage, self._first_row(stage)
        sweeps = np.arange(stage.burn_in + stage.thin, before.end + 1, stage.thin)
        rows = self._first_row(before) + (sweeps - before.burn_in) // before.thin - 1
        for start in range(0, rows.size, _MOVED_AT_ONCE):
            some = rows[start : start + _MOVED_AT_ONCE]
            for array in self._stored.arrays:
                array[:, first + start : first + start + some.size] = array[:, some]
        for chain in self.chains:
            chain.rewind(first + rows.size)
            if stage.tuning:
                chain.prolong_tuning(stage.end)
        self._stage, self._abandoned = stage, None if rows.size else before

    def _fill(self, cores: int, bars: _Bars) -> None:
        """Run all chains until each has stored the number of draws that is currently planned."""
        stage = self._stage
        turns = _TURNS if self._lengths.chosen and stage.thin > 1 else 1
        for draws in (stage.draws * (turn + 1) // turns for turn in range(turns)):
            if here := [chain for chain in self.chains if isinstance(chain, PythonChain)]:
                for chain in here:
                    chain.report = bars.show
                    self._sample(draws, chain)
            else:
                run_on_threads(self.chains, functools.partial(self._sample, draws), cores, bars.show)
            if bars.want_ess and stage.draws // 4 <= draws < stage.draws:
                bars.note(self._assess(draws, _SHOWN_ENTRIES))

    def _sample(self, draws: int, chain: Chain) -> None:
        """Run one chain until it has stored `draws` draws at the current burn-in and thinning."""
        stage, first = self._stage, self._first_row(self._stage)
        if chain.kept < first:
            chain.advance(first)
        if (held := chain.kept - first) < draws:
            chain.advance(1, stage.burn_in + (held + 1) * stage.thin - chain.sweeps)
            chain.advance(draws - held - 1, stage.thin)

    def _groups(self, interrupted: bool) -> tuple[dict[str, dict[str, np.ndarray]], Stage]:
        """Return the draws as ArviZ groups, and the `Stage` that gives their burn-in and thinning.

        The groups are `posterior`, `sample_stats` and their `warmup_` forms. If sampling ended early, the chains may
        differ in length. They are then cut to a common length, and any shorter chains are dropped. The length is chosen
        to keep the most draws after tuning or, if there are none, the most tuning draws. Draws made while tuning can be
        returned as the posterior only after Ctrl-C.
        """
        stage, counts = self._stage, np.array([chain.kept for chain in self.chains])
        first = warmup = self._first_row(stage)
        if interrupted and self._abandoned and (overwritten := int(counts.max()) - first) <= self._abandoned.draws // 4:
            stage, warmup = self._abandoned, self._first_row(self._abandoned)
            first, counts = warmup + overwritten, np.full_like(counts, warmup + stage.draws)
            stage = replace(stage, burn_in=stage.burn_in + overwritten * stage.thin)
        elif stage.tuning and not interrupted:
            first, warmup, counts = self._warmup, self._warmup, np.minimum(counts, self._warmup)
        ignored = first if counts.max() > first else 0
        length = max(counts, key=lambda n: (n - ignored) * (counts >= n).sum())
        kept: Draws = self._stored[:, :length][slice(None) if (counts >= length).all() else counts >= length]
        groups = {}
        for prefix, part in (("", kept[:, first:]), ("warmup_", kept[:, :warmup])):
            groups[f"{prefix}posterior"] = part.posterior
            groups[f"{prefix}sample_stats"] = {k: self._sweep.reported_stat(k, v) for k, v in part.stats.items()}
        return groups, stage


def run_on_threads(
    chains: Sequence[Chain], sample: Callable[[Any], None], cores: int, show: Callable[[], None] = lambda: None
) -> None:
    """Call `sample` for each chain on a pool of `cores` threads, and `show` regularly to update the progress bars.

    A thread either runs a compiled chain itself, or waits for a chain that runs in another process. If one chain
    fails, or on Ctrl-C, all are stopped.
    """
    with concurrent(), ThreadPoolExecutor(cores) as pool:
        try:
            pending = {pool.submit(sample, chain) for chain in chains}
            while pending:
                done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                raise_if_cancelled()
                show()
        except BaseException:
            for chain in chains:
                chain.stop()
            raise
