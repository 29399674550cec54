"""`pml.sample_many` and `pml.load_many`."""

import functools
import numbers
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np
import pymc as pm
from rich.progress import MofNCompleteColumn, Progress

from pymc_latent._compat import from_groups
from pymc_latent.data.containers import named_series
from pymc_latent.kernels.runtime.blas import one_thread
from pymc_latent.kernels.runtime.helpers import available_cores
from pymc_latent.sampling.batch.fit import Brake, Outcome, fit_one, seed_for
from pymc_latent.sampling.batch.folder import Folder
from pymc_latent.sampling.batch.shared import SharedModel
from pymc_latent.sampling.fit import Settings, require_counts

_POLL_SECONDS = 0.1


class Fits(Mapping[Hashable, Any]):
    """The result of each series that was fitted, by name. One in a folder is read each time it is asked for.

    Attributes
    ----------
    errors : dict
        For each series that failed, why.
    warnings : dict
        For each series that gave warnings, such as of poor convergence, their messages.
    """

    def __init__(self, folder: Folder | None) -> None:
        self._folder = folder
        self._results: dict[Hashable, Any] = {}
        self.errors: dict[Hashable, str] = {}
        self.warnings: dict[Hashable, list[str]] = {}

    def __getitem__(self, name: Hashable) -> Any:
        result = self._results[name]
        return result if self._folder is None else self._folder.read(result)

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        place = "" if self._folder is None else f" in {self._folder.path}"
        return f"<Fits: {len(self)} fitted{place}, {len(self.errors)} failed, {len(self.warnings)} warned>"


def sample_many(
    build: Callable[[Any], Any],
    data: Any,
    *,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    cores: int | None = None,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 2,
    thin: int = 1,
    var_names: Sequence[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
) -> Fits:
    """Fit one model to each of many series.

    A series that fails is reported in `errors`, and the others finish. Ctrl-C returns the finished fits.

    Parameters
    ----------
    build : callable or pymc.Model
        Takes one entry of `data` and returns a new `pm.Model`, as the factories of `pml.models` do. Or one
        model, whose `pm.Data` each entry fills: by name if the entry is a dict. The model is not changed.
    data : mapping or data frame
        The series by name, or as columns, of which one may hold their dates. An entry is looked up only
        when its turn comes.
    folder : path, optional
        Each fit is written there as it ends, and none is kept in memory. A rerun fits only what is missing,
        or whose data, model or settings have changed.
    client : distributed.Client, optional
        The cluster to run on, in place of local threads. It needs no access to `folder`.
    cores : int, optional
        The number of fits at a time. By default, that of the cores or of the cluster's threads.
    draws, tune, chains, thin, var_names, compute_convergence_checks
        As in `pml.sample`.
    random_seed : int, optional
        The draws of a series depend on this and on its name alone. By default, a folder's first seed.

    Returns
    -------
    Fits
        A mapping from each name to what `pml.sample` returns, in the order of `data`.
    """
    builder = SharedModel(build) if isinstance(build, pm.Model) else build
    data = named_series(data, "`data`")
    names = _names(build, data)
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(f"`client` must be a `distributed.Client`, not {type(client).__name__}.")
    require_counts(cores=1 if cores is None else cores)
    require_counts(least=0, random_seed=0 if random_seed is None else random_seed)
    settings = Settings.checked(draws, tune, chains, thin, var_names, compute_convergence_checks)
    seed = int(np.random.default_rng().integers(2**63) if random_seed is None else random_seed)
    store = None if folder is None else Folder(folder, seed)
    seed = store.seed if store is not None and random_seed is None else seed
    batch = _Batch(builder, data, settings, seed, store)
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), disable=not progressbar) as progress:
        bar = progress.add_task("Fits", total=len(names))
        finished = batch.run(names, client, cores, functools.partial(progress.advance, bar))
    fits = batch.fits
    for found in (fits._results, fits.errors, fits.warnings):
        found |= {name: found.pop(name) for name in names if name in found}  # into the order of the data
    if not finished:
        warnings.warn(f"Sampling was interrupted: these are {len(fits)} of {len(names)} fits.", stacklevel=2)
    for found, verb, attribute in (
        (fits.errors, "failed", "errors"),
        ({name: messages[0] for name, messages in fits.warnings.items()}, "gave warnings", "warnings"),
    ):
        for name, message in list(found.items())[:1]:
            warnings.warn(
                f"{len(found)} of {len(names)} series {verb}; the result's `{attribute}` has them all. "
                f"The first is {name!r}: {message}",
                stacklevel=2,
            )
    return fits


def load_many(folder: str | os.PathLike[str]) -> Fits:
    """Open a folder of `sample_many`: the last fit that succeeded for each name, with the names as text."""
    store = Folder(folder)
    fits = Fits(store)
    for record in sorted(store.records(), key=lambda record: record["name"]):
        fits._results[record["name"]] = record["name"]
        if record["warnings"]:
            fits.warnings[record["name"]] = record["warnings"]
    return fits


def _text(name: Any) -> str:
    """A name as it is stored and seeded. NumPy's numbers stand for Python's, in a tuple too."""
    return f"({', '.join(map(_text, name))})" if isinstance(name, tuple) else str(name)


def _names(build: Any, data: Any) -> list[Hashable]:
    if not (callable(build) or isinstance(build, pm.Model)):
        raise TypeError(f"`build` must be a model or a function from a series to one, not {type(build).__name__}.")
    seen: dict[str, Hashable] = {}
    for name in data:
        if (text := _text(name)) in seen:
            raise ValueError(f"`data` has the names {seen[text]!r} and {name!r}, which read the same.")
        if " at 0x" in text and not isinstance(name, str | numbers.Number):
            raise TypeError(f"The name {text} differs from run to run. Use text, numbers or dates.")
        seen[text] = name
    return list(seen.values())


class _Batch:
    """Keeps a few fits in flight, so that memory does not grow, and collects each as it ends."""

    def __init__(
        self, build: Callable[[Any], Any] | SharedModel, data: Any, settings: Settings, seed: int, folder: Folder | None
    ) -> None:
        self.fits, self._folder, self._brake = Fits(folder), folder, Brake()
        self._build, self._data, self._settings, self._seed = build, data, settings, seed
        self._interrupted = False
        self._pending: dict[Future[Outcome], Hashable] = {}

    def run(self, names: list[Hashable], client: Any, cores: int | None, advance: Callable[[], None]) -> bool:
        """Says whether it ran to the end.

        This thread only waits. HDF5 runs many finalisers, and Python drops a Ctrl-C that arrives in one.
        """
        with one_thread(), ThreadPoolExecutor(1) as clerk:
            try:
                work = clerk.submit(self._work, names, client, cores, advance)
                while not wait([work], _POLL_SECONDS).done:
                    pass
            except KeyboardInterrupt:
                self._interrupted = True
        return work.result()

    def _work(self, names: list[Hashable], client: Any, cores: int | None, advance: Callable[[], None]) -> bool:
        cores_here = cores or available_cores()
        executor = ThreadPoolExecutor(cores_here) if client is None else client.get_executor(pure=False)

        def slots() -> int:
            """One more than can run, so that no core waits for a file to be written."""
            return cores_here + 1 if client is None else cores or sum(client.nthreads().values()) + 1

        waiting, most = names[::-1], slots()
        try:
            while (waiting or self._pending) and not self._interrupted:
                while waiting and len(self._pending) < most:
                    self._submit(executor, waiting.pop())
                if done := wait(self._pending, _POLL_SECONDS, FIRST_COMPLETED).done:
                    most = slots()  # a cluster can grow
                while done:
                    self._collect(done.pop())
                    advance()
            if not self._interrupted:
                return True
            self._collect_finished()
            self._stop(executor, wait=client is None)  # a fit that PyMC's own steps drive runs to its end
            self._collect_finished()
            return False
        finally:
            self._stop(executor, wait=client is None and not self._brake.pulled)

    def _stop(self, executor: Any, wait: bool) -> None:
        self._brake.pull()
        for future in self._pending:
            future.cancel()
        executor.shutdown(wait=wait)

    def _collect_finished(self) -> None:
        for future in [future for future in self._pending if future.done() and not future.cancelled()]:
            if future.exception() is None and future.result().error is None:
                self._collect(future)

    def _submit(self, executor: Any, name: Hashable) -> None:
        text, stored = _text(name), None
        try:
            data = self._data[name]
        except Exception as error:
            self.fits.errors[name] = f"{type(error).__name__}: {error}"
            return
        if self._folder is not None:
            stored = (self._folder.record(text) or {}).get("fingerprint", "none")
        # Dask looks inside the arguments of a task, but not inside its function.
        job = (self._build, data, seed_for(self._seed, text), self._settings, stored, self._brake)
        self._pending[executor.submit(functools.partial(fit_one, *job))] = name

    def _collect(self, future: Future[Outcome]) -> None:
        name, fits, folder = self._pending[future], self.fits, self._folder
        try:
            outcome = future.result()
        except Exception as error:  # such as a series that kills every worker that it is given to
            outcome = Outcome(error=f"{type(error).__name__}: {error}")
        if outcome.error is not None:
            fits.errors[name] = outcome.error
        elif folder is None:
            fits._results[name] = from_groups(outcome.groups or {})
        else:
            if outcome.groups is None:
                outcome.warnings = (folder.record(_text(name)) or {}).get("warnings", [])
            else:
                folder.write(_text(name), outcome.fingerprint, outcome.warnings, outcome.groups)
            fits._results[name] = _text(name)
        if outcome.warnings:
            fits.warnings[name] = outcome.warnings
        del self._pending[future]
