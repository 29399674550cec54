"""`pml.sample`, the library's replacement for `pm.sample`."""

from collections.abc import Sequence
from typing import Any

from pymc_latent._threads import single_threaded_blas
from pymc_latent.data.arguments import entry_point
from pymc_latent.kernels.runtime.helpers import available_cores
from pymc_latent.reading.model import find_model
from pymc_latent.sampling.fit import Fit, Settings
from pymc_latent.sampling.lengths import require_counts
from pymc_latent.sampling.options import Options, checked_seed, renamed, require_progressbar
from pymc_latent.sampling.report import log_steps, silenced
from pymc_latent.sampling.warm_start import WarmStart


@entry_point
def sample(
    draws: int | None = None,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    step: Any = None,
    model: Any = None,
    var_names: Sequence[str] | None = None,
    thin: int | None = None,
    target_ess: float | None = None,
    initvals: Any = None,
    progressbar: bool | str = True,
    compute_convergence_checks: bool = True,
    **kwargs: Any,
) -> Any:
    """Sample a PyMC model's posterior by compiled Gibbs sampling, with exact conditional draws where possible.

    With none of `draws`, `tune` and `thin` given, it stores 1,000 draws a chain, and chooses `tune` and `thin` so that
    every entry has a bulk ESS of at least 400 and an R-hat of at most 1.01. A fit that cannot converge within a cap on
    work stops early, with a warning. The result's attributes `tuning_steps` and `thin` hold the lengths.

    Arguments mean what they do in `pm.sample`. If every step is compiled, chains run on threads with no Python in them.
    If a step is PyMC's or your own, parallel chains run in processes. Ctrl-C returns the draws so far; if a step fails,
    the exception carries them as its `idata`. The library's log-density is checked against PyMC's at some of the draws.
    If the two disagree, the draws are dropped and PyMC samples the model, with a warning.

    Parameters
    ----------
    draws : int, optional
        Draws kept in each chain. The default is 1000.
    tune : int, optional
        Gibbs sweeps that are run first, and dropped unless `discard_tuned_samples=False`. If the run does not choose
        it, the default is 1000.
    chains, cores : int, optional
        By default up to four cores, and as many chains, but at least two. The draws do not depend on `cores`.
    step : step or list of steps, optional
        Step methods to use as given. The other variables are assigned steps automatically, as `explain` shows.
    var_names : list of str, optional
        The free variables and deterministics to store. By default all.
    thin : int, optional
        Gibbs sweeps for each kept draw. If the run does not choose it, the default is 1.
    target_ess : float, optional
        The least bulk ESS to reach, over all chains. If it is given, the lengths that are given stay fixed and the
        others are chosen. Without it, giving any length fixes all three.
    initvals : dict or list of dicts, optional
        Starting values, for all chains or for each. Other variables start dispersed.
    **kwargs
        Any other keyword of `pm.sample`. Keywords for a step method reach the step that PyMC builds, and have no
        effect if it builds none, except that `target_accept` and `max_treedepth` also reach the library's compiled
        NUTS. `callback`, `trace` and `return_inferencedata=False` run the library's steps inside `pm.sample`, which
        is slower.

    Returns
    -------
    `InferenceData` on PyMC 5 and `DataTree` on PyMC 6, as from `pm.sample`.
    """
    model, kwargs = find_model(model), renamed(kwargs | {"initvals": initvals})
    initvals = kwargs.pop("initvals")
    warm, initvals = (initvals, None) if isinstance(initvals, WarmStart) else (None, initvals)
    options = Options.checked(kwargs)
    require_progressbar(progressbar)
    progressbar = False if options.quiet else progressbar
    cores = min(4, available_cores()) if cores is None else cores
    require_counts(cores=cores)
    chains = max(2, cores) if chains is None else chains
    checks, keeps_warmup = compute_convergence_checks, options.keeps_warmup
    settings = Settings.checked(draws, tune, chains, thin, var_names, checks, keeps_warmup, target_ess)
    initvals = list(initvals) if isinstance(initvals, list | tuple) else [initvals] * chains
    if len(initvals) != chains:
        raise ValueError(f"`initvals` has {len(initvals)} entries for {chains} chains.")
    seed = checked_seed(random_seed)
    with single_threaded_blas(), silenced(options.quiet):
        fit, run = Fit(model, step, settings, options, warm), None
        if fit.sweep is not None:
            log_steps(model, fit.plan.steps, chains, cores)
            run = fit.run(seed, initvals, cores, bool(progressbar))
    return fit.complete(run, seed, initvals, cores, progressbar)
