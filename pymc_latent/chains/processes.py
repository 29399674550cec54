"""Runs chains in separate processes when a step method is Python code, so that they can use several cores."""

import contextlib
import pickle
import signal
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cloudpickle
import numpy as np
from pymc.exceptions import SamplingError
from pymc.util import get_state_from_generator, random_generator_from_state
from threadpoolctl import threadpool_limits

from pymc_latent._compat import process_settings
from pymc_latent.chains.chain import POLL_SECONDS, Chain, Draws
from pymc_latent.chains.python import PythonChain, PythonSweep
from pymc_latent.kernels.runtime.frame import ITERATION, KEPT, STOP, TUNING_LENGTH
from pymc_latent.kernels.runtime.supply import LOG
from pymc_latent.montecarlo.block import Point


@contextlib.contextmanager
def python_chains(
    sweep: PythonSweep, chains: int, cores: int, keywords: Mapping[str, Any]
) -> Iterator[Callable[..., Chain]]:
    """Yield a constructor for chains whose step methods run in Python, in parallel processes if possible.

    Each chain gets its own process if there are several chains and several cores, and the steps can be sent to another
    process. Otherwise the chains run in the calling process. The processes end on leaving the context. `keywords` may
    hold `pm.sample`'s `mp_ctx` and `blas_cores`.
    """
    context, limit_blas, blas_threads = process_settings(keywords, chains, cores)
    separate, sent = min(chains, cores) > 1, sweep
    if separate and context.get_start_method() != "fork":
        try:
            sent = cloudpickle.dumps(sweep)
        except (pickle.PickleError, TypeError):  # a lock or an open file raises the second
            LOG.warning("The model or its steps cannot be pickled, so the chains run one after another.")
            separate = False
    with contextlib.ExitStack() as stack:

        def in_process(_: PythonSweep, *arguments: Any) -> Chain:
            return stack.enter_context(contextlib.closing(ProcessChain(context, blas_threads, sent, *arguments)))

        stack.enter_context(limit_blas())
        yield in_process if separate else PythonChain


class ProcessChain(Chain):
    """A Markov chain whose Python step methods run in a child process, which sends back its draws.

    New draws arrive about ten times a second. `context` is a `multiprocessing` context. `sweep`, which holds the step
    methods, must be passed as pickled bytes unless the process is forked.
    """

    def __init__(
        self,
        context: Any,
        blas_threads: int | None,
        sweep: PythonSweep | bytes,
        start: Point,
        rng: np.random.Generator,
        tune: int,
        draws: Draws,
    ) -> None:
        super().__init__(tune, draws)
        self._operations = 0.0
        self._pipe, far_end = context.Pipe()
        # A pickled generator may lose its seed sequence, which the steps' own streams are spawned from.
        arguments = far_end, self._pipe, blas_threads, sweep, start, get_state_from_generator(rng), tune, len(draws)
        self._process = context.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        far_end.close()

    def run_until(self, last: int, thin: int) -> None:
        failure = None
        try:
            if self.sweeps < last and not self.clock[STOP]:
                self._pipe.send((last, thin, int(self.clock[TUNING_LENGTH])))
            while self.sweeps < last and not self.clock[STOP] and failure is None:
                if self._pipe.poll(POLL_SECONDS):
                    self.clock[ITERATION], new, self._operations, failure = self._pipe.recv()
                    for array, rows in zip(self.draws[self.kept :].arrays, new.arrays, strict=True):
                        array[: len(new)] = rows
                    self.clock[KEPT] += len(new)
        except (EOFError, ConnectionError):
            raise SamplingError(f"A chain's process died after {self.sweeps} sweeps. Try `cores=1`.") from None
        if failure is not None:
            raise pickle.loads(failure)

    def operations(self) -> float:
        return self._operations

    def close(self) -> None:
        """Shut down the worker process that runs this chain.

        The pipe to the worker is closed first. The worker gets a moment to notice that and to flush its output, and is
        then killed.
        """
        self._pipe.close()
        self._process.join(POLL_SECONDS)
        self._process.kill()
        self._process.join()


def _serve(
    pipe: Any, far_end: Any, blas_threads: int | None, sweep: Any, start: Point, rng: Any, tune: int, rows: int
) -> None:
    """Run a chain in this process for as long as a `ProcessChain` sends requests down the pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    far_end.close()  # or this process would not notice the death of its parent
    if isinstance(sweep, bytes):
        sweep = pickle.loads(sweep)
        threadpool_limits(blas_threads)
    chain = PythonChain(sweep, start, random_generator_from_state(rng), tune, sweep.one_draw.allocate(rows))
    sent = last = 0

    def report(failure: bytes | None = None) -> None:
        nonlocal sent
        if chain.sweeps > sent or failure:
            operations = chain.operations() if chain.sweeps == last and not failure else 0.0
            pipe.send((sent := chain.sweeps, chain.draws[: chain.kept], operations, failure))
            chain.rewind()

    chain.report = report
    with contextlib.suppress(EOFError, ConnectionError):
        while request := pipe.recv():
            last, thin, chain.clock[TUNING_LENGTH] = request
            try:
                chain.run_until(last, thin)
                report()
            except (Exception, KeyboardInterrupt) as error:
                report(_pickled(error))


def _pickled(error: BaseException) -> bytes:
    """Pickle an exception with its traceback as a note. One that cannot be pickled is sent as a `SamplingError`.

    Its class is sent by name if possible. cloudpickle would send a copy of a script's class, which `except` misses.
    """
    note = f"In the chain's process:\n{''.join(traceback.format_exception(error))}"
    for dumps in (pickle.dumps, cloudpickle.dumps):
        with contextlib.suppress(Exception):
            sent = pickle.loads(dumps(error))
            sent.add_note(note)
            return dumps(sent)
    substitute = SamplingError(f"{type(error).__name__}: {error}")
    substitute.add_note(note)
    return pickle.dumps(substitute)
