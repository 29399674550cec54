"""The interface of a Markov chain that can be continued, and the arrays that hold its draws."""

import contextlib
import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_latent.kernels.runtime.frame import CLOCK_SIZE, ITERATION, KEPT, STOP, TUNING_LENGTH

POLL_SECONDS = 0.1  # between two reports of a chain's progress
_LARGE_BYTES = 1 << 22  # from which NumPy asks for huge pages


@dataclass(frozen=True)
class Draws:
    """The arrays of recorded variables and of sampler stats, by name. All have the same leading axes."""

    posterior: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]

    @property
    def arrays(self) -> list[np.ndarray]:
        return [*self.posterior.values(), *self.stats.values()]

    def __len__(self) -> int:
        return min(map(len, self.arrays), default=0)

    def __getitem__(self, where: slice | int | tuple[slice, ...] | np.ndarray) -> "Draws":
        return self._map(lambda array: array[where])

    def allocate(self, *leading: int) -> "Draws":
        """Return zero-filled arrays with room for many draws, using this single draw as the template.

        Each array keeps its dtype, and gains the axes `leading`, such as (chains, draws), in front of its shape.
        """
        return self._map(lambda one: _zeros((*leading, *one.shape), one.dtype))

    def _map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Draws":
        return Draws(*({name: function(x) for name, x in group.items()} for group in (self.posterior, self.stats)))


def _zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate an array of zeros on ordinary memory pages, however large it is.

    NumPy would ask for huge pages, which a virtual machine hands back to its host and takes 20 times as long to refill.
    """
    size = dtype.itemsize * math.prod(shape)
    if size < _LARGE_BYTES or dtype.hasobject:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)


class Chain:
    """One Markov chain, which each call of `skip` or `advance` continues from where the last one left it.

    Running it in pieces gives exactly the draws of running it at once. Every step tunes in the first `tune` sweeps,
    and in no later one. Stored draws fill the rows of `draws` in order. A failure is raised, and leaves the draws so
    far in place.
    """

    def __init__(self, tune: int, draws: Draws) -> None:
        self.draws, self.clock = draws, np.zeros(CLOCK_SIZE, np.int64)
        self.clock[TUNING_LENGTH] = tune

    @property
    def sweeps(self) -> int:
        """The number of sweeps done so far, tuning included."""
        return int(self.clock[ITERATION])

    @property
    def kept(self) -> int:
        """The number of draws stored so far in the chain's preallocated arrays, `draws`."""
        return int(self.clock[KEPT])

    @property
    def tuning_length(self) -> int:
        """The number of sweeps in which the steps tune."""
        return int(self.clock[TUNING_LENGTH])

    def skip(self, sweeps: int) -> None:
        """Run this many sweeps, and store nothing."""
        self.run_until(self.sweeps + sweeps, thin=0)

    def advance(self, draws: int, thin: int = 1) -> None:
        """Store this many more draws, each after `thin` sweeps."""
        if self.kept + draws > len(self.draws):
            raise IndexError(f"The chain has room for {len(self.draws) - self.kept} more draws, not {draws}.")
        self.run_until(self.sweeps + draws * thin, thin)

    def rewind(self, kept: int = 0) -> None:
        """Let the next draws overwrite the stored ones, from row `kept` on. The chain's state is not affected."""
        self.clock[KEPT] = kept

    def prolong_tuning(self, tune: int) -> None:
        """Extend the chain's tuning phase to `tune` sweeps in total. Tuning must not have ended yet."""
        assert self.sweeps <= self.clock[TUNING_LENGTH] <= tune
        self.clock[TUNING_LENGTH] = tune

    def operations(self) -> float:
        """Estimate the chain's computational cost so far, as a number of scalar arithmetic operations.

        Run lengths are chosen and capped by this count and not by elapsed time, so that a seed always gives one result.
        """
        raise NotImplementedError

    def stop(self) -> None:
        """End the chain for good, after its current sweep. Any thread may call this."""
        self.clock[STOP] = 1

    def borrowing_steps(self) -> contextlib.AbstractContextManager[None]:
        """Return a context manager that restores the state of the chain's step methods on exit.

        It lets a pilot run use the step objects without its tuning carrying over into the real sampling. This base
        version does nothing; a chain that changes its step objects overrides it.
        """
        return contextlib.nullcontext()

    def run_until(self, last: int, thin: int) -> None:
        """Run the chain until it has done `last` Gibbs sweeps in total, counting those of earlier calls.

        A draw is stored after every `thin`-th sweep of this call. If `thin` is 0, nothing is stored.
        """
        raise NotImplementedError
