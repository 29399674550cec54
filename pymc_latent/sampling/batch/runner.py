"""Run the fits of a batch on threads or a cluster, and collect them."""

import functools
import math
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from pymc_latent._compat import from_groups
from pymc_latent._threads import cancellable, concurrent, exclusive, single_threaded_blas
from pymc_latent.data.notices import collected_warnings
from pymc_latent.kernels.runtime.helpers import available_cores
from pymc_latent.sampling.batch.fit import NOT_STORED, Brake, Outcome, Recipe, fit_one, seed_for
from pymc_latent.sampling.batch.fit_file import DamagedFile, Record
from pymc_latent.sampling.batch.folder import Folder

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 2.0  # after Ctrl-C; a fit that is compiling or in the user's code then stops in the background


class BatchSource(NamedTuple):
    """What `sample_many` made its models from: a function or a `SharedModel`, and the series by name."""

    build: Any
    data: Any


class Fits(Mapping[Hashable, Any]):
    """A mapping from the name of each fitted series to its result. A result in a folder is read on each access.

    Attributes
    ----------
    errors : dict
        For each series that failed, why.
    warnings : dict
        For each series that gave warnings, such as of poor convergence, their messages.
    """

    def __init__(self, folder: Folder | None, source: BatchSource | None = None) -> None:
        self._folder = folder
        self.source = source  # for forecasts of models that are written by hand
        self._results: dict[Hashable, Any] = {}  # each result, or its name in the folder
        self.errors: dict[Hashable, str] = {}
        self.warnings: dict[Hashable, list[str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}  # the user's function may not be picklable

    def __getitem__(self, name: Hashable) -> Any:
        result = self._results[name]
        return result if self._folder is None else self._folder.read(result)

    def release(self, name: Hashable) -> Any:
        """Return a series' result and free its memory. The series still counts as fitted, but cannot be read again."""
        result, self._results[name] = self[name], None
        return result

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        place = "" if self._folder is None else f" in {self._folder.path}"
        return f"<Fits: {len(self)} fitted{place}, {len(self.errors)} failed, {len(self.warnings)} warned>"


def name_text(name: Any) -> str:
    """Return a series' name as the text that names its file and derives its seed.

    A NumPy number gives the same text as the Python number, inside a tuple too.
    """
    return f"({', '.join(map(name_text, name))})" if isinstance(name, tuple) else str(name)


class Batch:
    """One run of `sample_many`, which submits the fits and collects each as it ends.

    Only a few are pending at a time, so that memory does not grow with the number of series. `damaged` says, for each
    series whose stored fit could not be used, what was wrong with it.
    """

    def __init__(self, recipe: Recipe, data: Any, names: list[Hashable], seed: int, folder: Folder | None) -> None:
        self.fits, self.names, self.folder = Fits(folder, BatchSource(recipe.build, data)), names, folder
        self.damaged: dict[Hashable, str] = {}
        self._recipe, self._data, self._seed, self._brake = recipe, data, seed, Brake()
        self._renamed = {} if folder is None else folder.renamed(map(name_text, names))
        self._deadline = math.inf
        self._pending: dict[Future[Any], Callable[[Future[Any]], None]] = {}  # each job, and what collects it
        self._follow_ups: deque[tuple[Callable[[Brake], Any], Callable[[Future[Any]], None]]] = deque()

    @property
    def interrupted(self) -> bool:
        return self._deadline < math.inf

    def follow_up(self, job: Callable[[Brake], Any], collect: Callable[[Future[Any]], None]) -> None:
        """Have `job` run where the fits run, before any further fit, and pass its finished future to `collect`."""
        self._follow_ups.append((job, collect))

    def run(self, client: Any, cores: int | None, on_end: Callable[[Hashable], None]) -> None:
        """Fit every series, or stop at Ctrl-C. `on_end` is called with the name of each series that ends or fails.

        The work is done on another thread, and the calling one only waits. That is because HDF5 runs many finalisers,
        and Python drops a Ctrl-C that arrives during one.
        """
        with concurrent(), single_threaded_blas(), ThreadPoolExecutor(1) as clerk:
            work = None
            try:
                work = clerk.submit(self._work, client, cores, on_end)
                while not wait([work], _POLL_SECONDS).done:
                    pass
            except KeyboardInterrupt:
                self._deadline = time.monotonic() + _GRACE_SECONDS
                self._brake.pull()
        if work is not None:
            work.result()
        for found in (self.fits._results, self.fits.errors, self.fits.warnings, self.damaged):
            found |= {name: found.pop(name) for name in self.names if name in found}  # into the order of the data

    def _work(self, client: Any, cores: int | None, on_end: Callable[[Hashable], None]) -> None:
        """Submit fits to local threads or to a Dask cluster, and collect them, until all are done or Ctrl-C."""
        cores_here = cores or available_cores()
        executor = ThreadPoolExecutor(cores_here) if client is None else client.get_executor(pure=False)

        def slots() -> int:
            """Return how many fits to keep pending: one more than can run, so that no core waits for the disk."""
            return cores_here + 1 if client is None else cores or sum(client.nthreads().values()) + 1

        waiting = self.names[::-1]
        with cancellable(lambda: time.monotonic() > self._deadline):  # from then on, wait no longer for the lock
            try:
                most = slots()
                while (waiting or self._follow_ups or self._pending) and not self.interrupted:
                    while (waiting or self._follow_ups) and len(self._pending) < most and not self.interrupted:
                        if self._follow_ups:
                            self._submit_follow_up(executor)
                        elif not self._submit(executor, name := waiting.pop(), on_end):
                            on_end(name)
                    if wait(self._pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                        most = slots()  # a cluster can grow
                    self._collect_finished()
            finally:
                self._stop(executor, is_local=client is None)
            self._collect_finished()

    def _stop(self, executor: Any, is_local: bool) -> None:
        self._brake.pull()
        running = [future for future in self._pending if not future.cancel()]
        executor.shutdown(wait=False)
        if is_local:
            wait(running, _GRACE_SECONDS)

    def _submit(self, executor: Any, name: Hashable, on_end: Callable[[Hashable], None]) -> bool:
        """Submit one series' fit. If its data cannot be looked up, record the error and return False."""
        try:
            with exclusive():
                data = self._data[name]
        except Exception as error:
            self.fits.errors[name] = f"{type(error).__name__}: {error}"
            return False
        record = self._stored_record(name)
        stored = None if self.folder is None else record.get("fingerprint", NOT_STORED)
        # Dask looks inside the arguments of a task, but not inside its function.
        job = functools.partial(fit_one, self._recipe, data, seed_for(self._seed, name_text(name)), stored, self._brake)
        self._pending[executor.submit(job)] = functools.partial(self._collect_fit, name, record, on_end)
        return True

    def _submit_follow_up(self, executor: Any) -> None:
        job, collect = self._follow_ups.popleft()
        with collected_warnings():  # Dask warns of a large task, which a job with a posterior is
            self._pending[executor.submit(functools.partial(job, self._brake))] = collect

    def _stored_record(self, name: Hashable) -> Record:
        """Return the metadata of a series' saved fit, or an empty dict if no intact fit of it is saved.

        The metadata hold the fit's warnings, and the hash that shows whether it is up to date. A damaged or renamed
        file is noted in `damaged`.
        """
        if fault := self._renamed.get(name_text(name)):
            self.damaged[name] = fault
        try:
            return (None if self.folder is None else self.folder.record(name_text(name))) or {}
        except DamagedFile as damage:
            self.damaged[name] = str(damage)
            return {}

    def _collect_finished(self) -> None:
        for future in [future for future in self._pending if future.done()]:
            self._pending.pop(future)(future)

    def _collect_fit(
        self, name: Hashable, record: Record, on_end: Callable[[Hashable], None], future: Future[Outcome]
    ) -> None:
        try:
            outcome = future.result()
        except Exception as error:  # such as a series that kills every worker that it is given to
            outcome = Outcome(error=f"{type(error).__name__}: {error}")
        if outcome.error is None or not self.interrupted:  # a fit that was stopped has not failed
            self._keep(name, outcome, record)
            on_end(name)

    def _keep(self, name: Hashable, outcome: Outcome, record: Record) -> None:
        """Record the outcome of one series: its error, or its result in memory or in the folder, and its warnings."""
        fits, warnings = self.fits, outcome.warnings
        if outcome.error is not None:
            fits.errors[name] = outcome.error
        elif self.folder is None:
            with exclusive():
                fits._results[name] = from_groups(outcome.groups or {})
        else:
            if outcome.groups is None:
                warnings = record["warnings"]
            else:
                self.folder.write(name_text(name), outcome.fingerprint, warnings, outcome.groups)
            fits._results[name] = name_text(name)
        if warnings:
            fits.warnings[name] = warnings
