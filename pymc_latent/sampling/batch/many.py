"""Fit a model to each of many series (`sample_many`), and open a folder of such fits (`load_many`)."""

import contextlib
import functools
import numbers
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from rich.progress import MofNCompleteColumn, Progress

from pymc_latent._threads import exclusive
from pymc_latent.data.arguments import plain, require_memory
from pymc_latent.data.containers import named_series
from pymc_latent.data.notices import warn
from pymc_latent.sampling.batch.fit import Recipe
from pymc_latent.sampling.batch.folder import DAMAGED, SUPERSEDED, Folder
from pymc_latent.sampling.batch.runner import Batch, Fits, name_text
from pymc_latent.sampling.batch.shared import SharedModel
from pymc_latent.sampling.fit import Settings
from pymc_latent.sampling.lengths import require_counts
from pymc_latent.steps.nuts import checked_tuning

_MOST_NAMED = 10  # series in one warning


def sample_many(
    build: Callable[[Any], Any],
    data: Any,
    *,
    folder: str | os.PathLike[str] | None = None,
    client: Any = None,
    cores: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 2,
    thin: int | None = None,
    target_ess: float | None = None,
    var_names: Sequence[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    target_accept: float | None = None,
    max_treedepth: int | None = None,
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
        Each fit is written there as it ends, and none is kept in memory. A rerun fits only what is missing or
        damaged, or whose data, model or settings have changed. It moves the files that it replaces to a subfolder.
    client : distributed.Client, optional
        The cluster to run on, in place of local threads. It needs no access to `folder`.
    cores : int, optional
        The number of fits at a time. By default, that of the cores or of the cluster's threads.
    draws, tune, chains, thin, target_ess, var_names, compute_convergence_checks, target_accept, max_treedepth
        As in `pml.sample`. By default, each fit chooses its own length.
    random_seed : int, optional
        The draws of a series depend on this and on its name alone. By default, a folder's first seed.

    Returns
    -------
    Fits
        A mapping from each name to what `pml.sample` returns, in the order of `data`.
    """
    options = {name: value for name, value in locals().items() if name not in ("build", "data")}
    batch = new_batch(build, data, **options)
    with progress_bar("Fits", len(batch.names), progressbar) as advance:
        run_batch(batch, client, cores, lambda name: advance(1))
    if batch.interrupted:
        warn(f"Sampling was interrupted: these are {len(batch.fits)} of {len(batch.names)} fits.")
    return batch.fits


def new_batch(build: Any, data: Any, **given: Any) -> Batch:
    """Check the arguments of `sample_many`, which must all be given, and return the `Batch` that has yet to run."""
    options = plain(given)
    client, cores, random_seed = options["client"], options["cores"], options["random_seed"]
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(f"`client` must be a `distributed.Client`, not {type(client).__name__}.")
    require_counts(cores=1 if cores is None else cores)
    require_counts(least=0, random_seed=0 if random_seed is None else random_seed)
    with exclusive():
        data = named_series(data, "`data`")
        names, recipe = _names(build, data), _recipe(build, options)
    seed = int(np.random.default_rng().integers(2**63) if random_seed is None else random_seed)
    folder = None if options["folder"] is None else Folder(options["folder"], seed)
    if random_seed is None and folder is not None and folder.seed is not None:
        seed = folder.seed
    return Batch(recipe, data, names, seed, folder)


def run_batch(batch: Batch, client: Any, cores: int | None, on_end: Callable[[Hashable], None]) -> None:
    """Fit every series, and report what went wrong. `on_end` is called with each name as its fit ends or fails."""
    try:
        batch.run(client, plain(cores), on_end)
    finally:
        _report_folder(batch)
    report_series(batch.fits.errors, batch.fits.warnings, len(batch.names))


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a progress bar in a `with` block, and yield the function that advances it by a count."""
    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), disable=not shown) as bars:
        yield functools.partial(bars.advance, bars.add_task(label, total=total))


def load_many(folder: str | os.PathLike[str]) -> Fits:
    """Load the fits that `sample_many` saved in a folder, as a mapping from each series' name to its result.

    The names are strings, and each result is that series' latest successful fit. Every file is checked. A damaged file
    is left out, and is named in a warning and in the mapping's `errors`.
    """
    store = Folder(folder)
    fits = Fits(store)
    records, faults = store.survey()
    for record in sorted(records, key=lambda record: record["name"]):
        fits._results[record["name"]] = record["name"]
        if record["warnings"]:
            fits.warnings[record["name"]] = record["warnings"]
    if faults:
        fits.errors = {name: f"The stored fit is damaged: {fault}." for name, fault in sorted(faults.items())}
        warn(f"Damaged fits in {store.path} are left out: {_listed(faults)}. Run `sample_many` again to redo them.")
    return fits


def _recipe(build: Any, options: dict[str, Any]) -> Recipe:
    shared = {name: options[name] for name in ("draws", "tune", "chains", "thin", "target_ess", "var_names")}
    settings = Settings.checked(**shared, checks=options["compute_convergence_checks"])
    require_memory(settings.chains * settings.lengths.draws, "The draws of one number", "Keep fewer `draws`.")
    tuning = {name: options[name] for name in ("target_accept", "max_treedepth") if options[name] is not None}
    checked_tuning(**tuning)
    return Recipe(SharedModel(build) if isinstance(build, pm.Model) else build, settings, tuning)


def _listed(faults: dict[Any, str], explained: bool = True) -> str:
    first = list(faults.items())[:_MOST_NAMED]
    named = [f"{name!r} ({fault})" if explained else repr(name) for name, fault in first]
    return ", ".join(named) + (f" and {len(faults) - len(named)} more" if len(faults) > len(named) else "")


def _report_folder(batch: Batch) -> None:
    """Give one warning for all the stored fits that were damaged, and one for all that were out of date."""
    if batch.folder is None:
        return
    damaged, superseded = (batch.folder.set_aside[reason] for reason in (DAMAGED, SUPERSEDED))
    if batch.damaged:
        redone = sum(name in batch.fits for name in batch.damaged)
        kept = f" The damaged files are kept in {damaged[-1].parent}." if damaged else ""
        warn(f"Stored fits were damaged: {_listed(batch.damaged)}. {redone} of {len(batch.damaged)} were redone.{kept}")
    if superseded:
        warn(
            f"{len(superseded)} of {len(batch.names)} series were fitted again, since their fingerprints differ from "
            "the stored ones: the data, model, settings or seed have changed, or an upgrade has changed the model's "
            f"graph or default priors. The old files are kept in {superseded[-1].parent}."
        )


def report_series(errors: dict[Hashable, str], warnings: dict[Hashable, list[str]], count: int) -> None:
    """Give one warning for the series that failed, out of `count`, and one for those that gave warnings."""
    first_warnings = {name: messages[0] for name, messages in warnings.items()}
    for found, verb, attribute in ((errors, "failed", "errors"), (first_warnings, "gave warnings", "warnings")):
        for name, message in list(found.items())[:1]:
            warn(
                f"{len(found)} of {count} series {verb}: {_listed(found, explained=False)}. The result's `{attribute}` "
                f"has them all (in a backtest, `attrs['{attribute}']`). The first is {name!r}: {message}"
            )


def _names(build: Any, data: Any) -> list[Hashable]:
    """Return the names of the series in `data`, after checking that they can identify the series across runs.

    A name's text determines its series' seed and file name. So the texts must be distinct, and must not change from one
    run to the next.
    """
    if not (callable(build) or isinstance(build, pm.Model)):
        raise TypeError(f"`build` must be a model or a function from a series to one, not {type(build).__name__}.")
    seen: dict[str, Hashable] = {}
    for name in data:
        if (text := name_text(name)) in seen:
            raise ValueError(f"`data` has the names {seen[text]!r} and {name!r}, which read the same.")
        if " at 0x" in text and not isinstance(name, str | numbers.Number):
            raise TypeError(f"The name {text} differs from run to run. Use text, numbers or dates.")
        seen[text] = name
    return list(seen.values())
