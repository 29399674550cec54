"""Runs compiled chains on threads."""

import math
import mmap
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from pymc_latent.graph.actions import index
from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.draws.driver import Loop, Store
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.moves.audit_samples import KeepDraw
from pymc_latent.kernels.runtime.frame import ITERATION, KEPT, STOP
from pymc_latent.reading.audit import Audit, audit_deterministics
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, binding_of, sweep_program
from pymc_latent.sweep.machine import Machine
from pymc_latent.sweep.program import new_audit_samples

_POLL_SECONDS = 0.1
_LARGE_BYTES = 1 << 22  # from which NumPy asks for huge pages


def _room(shape: tuple[int, ...]) -> Floats:
    """Ordinary pages. A virtual machine hands free huge ones back to its host, and takes 20 times as long to refill."""
    size = 8 * math.prod(shape)
    if size < _LARGE_BYTES:
        return np.empty(shape)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY)).reshape(shape)


@dataclass
class Run:
    """Draws (chain, draw, ...) of variables and stats, and what ended the run early, if anything did."""

    posterior: dict[str, Floats]
    stats: dict[str, Floats]
    seconds: float
    stopped_by: BaseException | None
    machines: list[Machine]  # which hold the states that they have kept for the audit
    warmup_posterior: dict[str, Floats] = field(default_factory=dict)
    warmup_stats: dict[str, Floats] = field(default_factory=dict)

    @property
    def operation_raised(self) -> bool:
        """Whether the run was stopped by an error in one of the model's operations that we call through Python."""
        return self.stopped_by is not None and isinstance(self.stopped_by.__cause__, Exception)

    @property
    def empty(self) -> bool:
        return not any(draws.shape[1] for draws in [*self.posterior.values(), *self.warmup_posterior.values()])


class CompiledSweep:
    """The kernels of one sweep, and those that then compute what is recorded."""

    def __init__(self, structure: Structure, steps: Sequence[CompiledStep], outputs: dict[str, Expr]) -> None:
        graph, updates = structure.graph, [binding_of(step).update for step in steps]
        names = dict.fromkeys(name for update in updates for name in update.stats)
        # As in PyMC, a stat that several steps report gets an axis for them.
        stats = {name: graph.join(u.stats[name] for u in updates if name in u.stats) for name in names}
        self.outputs = outputs
        self.stats = {name: nodes[0] if nodes.size == 1 else nodes for name, nodes in stats.items()}
        self._deterministics = {v: outputs[v.name] for v in structure.model.deterministics if v.name in outputs}
        computed = graph.join(self._deterministics.values())
        self.keep = KeepDraw(
            draws=new_audit_samples(structure, sides=1),
            overflows=new_audit_samples(structure, sides=1),
            watched=index(computed[ops.HAS_OPERANDS[computed.op]]),
        )
        self.program = sweep_program(structure, steps)
        self.recorded = [*outputs.values(), *self.stats.values()]
        self.compute = schedule(graph, graph.ancestors(graph.join(self.recorded), known=self.program.fresh))

    def audit_densities(self, run: Run) -> None:
        """Raise `Disagreement` unless PyMC confirms the log-density where the chains went, and where they could not."""
        structure = self.program.structure
        audit = Audit(structure, structure.variables)
        for machine in run.machines:
            machine.audit_failure(audit)
            for (state,) in machine.kept(self.keep.draws):
                audit.draw(state)
            machine.audit_rejections(audit)

    def audit_deterministics(self, run: Run) -> None:
        """The same for the recorded deterministics, at those draws and at some where one was not finite."""
        for machine in run.machines if self._deterministics else ():
            for (state,) in (*machine.kept(self.keep.draws), *machine.kept(self.keep.overflows)):
                audit_deterministics(self.program.structure, state, self._deterministics)


class CompiledChains:
    """Chains of one sweep, linked and ready to run."""

    def __init__(
        self,
        sweep: CompiledSweep,
        starts: Sequence[tuple[State, np.random.Generator]],
        tune: int,
        draws: int,
        thin: int,
        keep_warmup: bool = False,
    ) -> None:
        self._warmup = warmup = tune if keep_warmup else 0
        arrays = [_room((len(starts), warmup + draws, *expr.shape)) for expr in sweep.recorded]
        self._posterior = dict(zip(sweep.outputs, arrays, strict=False))
        self._stats = dict(zip(sweep.stats, arrays[len(sweep.outputs) :], strict=True))
        self._sweeps = tune + draws * thin
        self._machines = [Machine(sweep.program, state, rng, tune) for state, rng in starts]
        self._loops: list[Callable[[], None]] = []
        for chain, machine in enumerate(self._machines):
            stores = [
                Store(
                    nodes=index(expr.ravel()),
                    draws=machine.linker.adopt(array[chain].reshape(warmup + draws, expr.size)),
                )
                for expr, array in zip(sweep.recorded, arrays, strict=True)
            ]
            record = [*sweep.compute, *stores, sweep.keep]
            loop = Loop(sweep=[machine.sweep], record=record, tune=tune, draws=draws, thin=thin, warmup=warmup)
            self._loops.append(machine.link(loop))

    def run(self, cores: int, progressbar: bool) -> Run:
        """Run to the end, to the first failure, or to Ctrl-C."""
        columns = (
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
        )
        stopped_by: BaseException | None = None
        with Progress(*columns, auto_refresh=False, disable=not progressbar) as progress:
            bars = [progress.add_task(f"Chain {k}", total=self._sweeps) for k in range(len(self._loops))]
            began = time.perf_counter()
            with ThreadPoolExecutor(cores) as pool:
                try:
                    pending: Any = [pool.submit(loop) for loop in self._loops]
                    while pending and stopped_by is None:
                        done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                        stopped_by = next(filter(None, (future.exception() for future in done)), None)
                        for bar, machine in zip(bars, self._machines, strict=True):
                            progress.update(bar, completed=int(machine.clock[ITERATION]))
                        progress.refresh()
                except KeyboardInterrupt as interrupt:
                    stopped_by = interrupt
                finally:
                    self.stop()
            seconds = time.perf_counter() - began
        kept = self._kept()
        posterior, stats = ({k: v[:, self._warmup :] for k, v in group.items()} for group in kept)
        warmup = ({k: v[:, : self._warmup] for k, v in group.items()} for group in kept)
        return Run(posterior, stats, seconds, stopped_by, self._machines, *warmup)

    def stop(self) -> None:
        """End every chain after its current sweep. Any thread may call this."""
        for machine in self._machines:
            machine.clock[STOP] = 1

    def _kept(self) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The largest rectangle of chains and draws that was finished."""
        counts = np.array([machine.clock[KEPT] for machine in self._machines])
        length = max(counts, key=lambda n: n * (counts >= n).sum())
        chains = slice(None) if (counts >= length).all() else counts >= length
        posterior, stats = (
            {k: v[:, :length][chains] for k, v in group.items()} for group in (self._posterior, self._stats)
        )
        return posterior, stats
