"""Saves what the compiled moves of a chain have learnt in tuning, and gives it to a chain on slightly longer data.

That is the proposals of Metropolis moves, and the step size and mass matrix of NUTS. They decide how fast a chain
mixes, and never what it converges to. So they are only a hint, which a result holds as text and any other release
ignores.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_latent._version import __version__
from pymc_latent.chains.compiled import CompiledChain
from pymc_latent.graph.expression import Floats
from pymc_latent.kernels.draws.change_points import FitSegment
from pymc_latent.kernels.draws.pseudo_observations import FitPseudoObservations
from pymc_latent.kernels.filters.whitened_volatility import StartWhitened
from pymc_latent.kernels.moves import batches, metropolis, occasional
from pymc_latent.kernels.moves.adaptation import Adaptation
from pymc_latent.kernels.moves.adaptive_covariance import AdaptiveCovariance
from pymc_latent.kernels.moves.coordinates import CircleSlice, VarianceWalk
from pymc_latent.kernels.moves.metric import Metric
from pymc_latent.kernels.moves.mixture_proposal import MixtureProposal
from pymc_latent.kernels.runtime.frame import ITERATION, TUNING_LENGTH, Frame
from pymc_latent.storing.values import from_plain, to_plain
from pymc_latent.sweep.program import Program

_ALL = slice(None)
# The arrays that each kernel tunes, with the entries that are not mere counts of work or of stored points.
_LEARNT: dict[type, dict[str, slice]] = {
    AdaptiveCovariance: {"centre": _ALL, "root": _ALL},
    metropolis.Metropolis: {"state": slice(metropolis.READY + 1)},
    MixtureProposal: {"weights": _ALL, "heights": _ALL, "centres": _ALL, "roots": _ALL, "counts": slice(1, None)},
    batches.Batches: {"state": slice(batches.MEAN_AGE, None)},
    CircleSlice: {"square": _ALL},
    VarianceWalk: {"jumps": _ALL, "tries": _ALL, "moments": _ALL},
    occasional.Occasional: {"state": slice(occasional.RUNS)},
    Metric: {"scale": _ALL, "directions": _ALL, "stretches": _ALL, "sizes": _ALL},
    Adaptation: {"state": _ALL},
}
# Kernels that tune a number for each row learn those again, between these two sweeps. The first kernel needs few, and
# takes them as if late in tuning, when the other moves are cheap. The second needs the early part of the schedule.
_RELEARNT: dict[type, tuple[int, int]] = {StartWhitened: (1024, 1056), FitPseudoObservations: (0, 200)}
_MOST_NUMBERS = 20_000
_MOST_GROWTH = 1.2  # the factor by which the observations may outnumber those that the moves were tuned to


@dataclass(frozen=True, eq=False)
class TunedMoves:
    """The `values` that a sweep's kernels have learnt from this many `observations`. `layout` names each array."""

    layout: list[str]
    values: Floats
    observations: int

    @staticmethod
    def of(chain: CompiledChain) -> "TunedMoves | None":
        """Return what a chain has learnt, or None if that is too much to store, or cannot serve on other data."""
        program = chain.machine.program
        values = np.concatenate([np.zeros(0), *(view.ravel() for view in _views(chain))])
        if values.size > _MOST_NUMBERS or any(type(kernel) is FitSegment for _, kernel in _kernels(program)):
            return None
        return TunedMoves(_layout(program), values, _observations(program))

    @staticmethod
    def read(text: str) -> "TunedMoves | None":
        """Read the result of `text`. Return None if it is damaged, or from another release."""
        try:
            stored = json.loads(text)
            values = np.asarray(from_plain(stored["values"]), float)
            found = TunedMoves(list(stored["layout"]), values, int(stored["observations"]))
            return found if stored["release"] == __version__ and np.isfinite(values).all() else None
        except (ValueError, TypeError, LookupError):
            return None

    def text(self) -> str:
        stored = {"layout": self.layout, "values": to_plain(self.values), "observations": self.observations}
        return json.dumps({"release": __version__} | stored, separators=(",", ":"))

    def suit(self, program: Program) -> bool:
        """Return whether a sweep has the same moves, and about as many observations."""
        is_near = self.observations / _MOST_GROWTH <= _observations(program) <= self.observations * _MOST_GROWTH
        size = sum(array[entries].size for _, array, entries in _learnt(program))
        return is_near and self.layout == _layout(program) and self.values.shape == (size,)

    def start(self, chain: CompiledChain) -> None:
        """Give a new chain this tuning. It then begins at its first sweep, and tunes no more."""
        kinds = {type(kernel) for _, kernel in _kernels(chain.machine.program)}
        if periods := [period for kind, period in _RELEARNT.items() if kind in kinds]:
            self._load(chain)
            chain.clock[ITERATION], chain.clock[TUNING_LENGTH] = first, last = min(periods)
            chain.skip(last - first)
        self._load(chain)
        chain.clock[ITERATION] = chain.clock[TUNING_LENGTH] = 0

    def _load(self, chain: CompiledChain) -> None:
        used = 0
        for view in _views(chain):
            view[...] = self.values[used : used + view.size].reshape(view.shape)
            used += view.size


def needs_tuning(program: Program) -> bool:
    """Return whether any kernel of a sweep learns while the chain tunes."""
    return any(type(kernel) in (*_LEARNT, *_RELEARNT) for _, kernel in _kernels(program))


def _kernels(program: Program) -> Iterator[tuple[str, Frame]]:
    """Yield each kernel of a sweep once, nested ones too, with the label of its step."""
    seen: set[int] = set()
    for label, first in zip(program.labels, program.frames, strict=True):
        waiting = [first]
        while waiting:
            if id(kernel := waiting.pop()) not in seen:
                seen.add(id(kernel))
                yield label, kernel
                for field in vars(kernel).values():
                    held = field if isinstance(field, list | tuple) else [field]
                    waiting += [inner for inner in held if isinstance(inner, Frame)]


def _learnt(program: Program) -> Iterator[tuple[str, Floats, slice]]:
    """Yield the name of each array that the sweep's kernels tune, the array, and its entries that are tuned."""
    for label, kernel in _kernels(program):
        if not (isinstance(kernel, Metric) and kernel.history.size == 0):  # that is a fixed mass matrix
            for name, entries in _LEARNT.get(type(kernel), {}).items():
                yield f"{label}: {type(kernel).__name__}", getattr(kernel, name), entries


def _layout(program: Program) -> list[str]:
    sizes: dict[str, list[str]] = {}
    for name, array, entries in _learnt(program):
        sizes.setdefault(name, []).append(str(array[entries].size))
    return [" ".join([name, *own]) for name, own in sizes.items()]


def _views(chain: CompiledChain) -> list[Floats]:
    return [chain.machine.linker.own(array)[entries] for _, array, entries in _learnt(chain.machine.program)]


def _observations(program: Program) -> int:
    structure = program.structure
    return sum(structure.translator.expr(rv).size for rv in structure.model.observed_RVs)
