"""`pml.update`, which brings a result up to date with new and revised data."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_latent import models
from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import check_choice, entry_point
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.graph.errors import Unreadable, faults_as_unreadable
from pymc_latent.graph.expression import Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.runtime.helpers import available_cores
from pymc_latent.reading.model import find_model
from pymc_latent.results import rebuilding
from pymc_latent.results.matching import Groups, changed_data
from pymc_latent.results.updating.earlier import EarlierDraws
from pymc_latent.results.updating.meaning import changed_likelihood, likelihoods
from pymc_latent.results.updating.misfit import has_new_regressor, is_break, still_fit, weight_of_changes
from pymc_latent.results.updating.redraw import observed_shapes, reading_of, redraw_states, stored_names
from pymc_latent.results.updating.rows import BY_ROW, with_rows
from pymc_latent.sampling.lengths import require_counts
from pymc_latent.sampling.options import Options, checked_seed, renamed
from pymc_latent.sampling.report import silenced
from pymc_latent.sampling.sample import sample
from pymc_latent.sampling.warm_start import WarmStart
from pymc_latent.storing.calls import RepeatableCall, decisions_of, repeatable_calls
from pymc_latent.storing.description import change_since_calls

_ON_LONGER_DATA = "Build the model on the longer data, and pass it as `model=`, without `y` and `X`."
_OF_SAMPLE = set(inspect.signature(sample).parameters)


@entry_point
def update(idata: Any, y: Any = None, X: Any = None, *, model: Any = None, refit: bool = True, **kwargs: Any) -> Any:
    """Return the result for the data with new or revised rows. `idata` is not changed.

    A factory's result takes the rows as `y` and `X`. For a model written by hand, pass the model on the longer data.

    Parameters
    ----------
    idata
        The result of `pml.sample`, `pml.update` or `pml.forecast`, or one that was read from a file.
    y : optional
        Rows of the observations. Those with a label that the data have replace that row, and the others are added.
        Rows without labels are appended. A series that has no column here keeps its values, and is missing in the
        added rows. One row may be a number, a series or a dict. If the model has several factories, `y` is a dict by
        their `name`.
    X : optional
        The regressors of those rows. A dict may also hold a factory's other arguments that have rows, as in `forecast`.
    model : pm.Model, optional
        Without `y` and `X`, the model on the longer data. With them, the factory's model that was sampled, which is
        needed only if the result cannot build it.
    refit : bool
        If True, the model is fitted again, starting from the last draws and their tuning. The posterior is that of a
        new fit, whose default priors are scaled to the longer data. If False, the parameters keep their draws, and the
        states are drawn again given each: paths, regimes, missing values, and any variable with an entry for each row.
        A warning says when the parameters no longer fit.
    **kwargs
        The keywords of `sample`. By default the result has as many chains as `idata`, and the same variables. With
        `refit=False`, those that set lengths and starts have no effect, nor do steps that would move a parameter. A
        factory's `exposure`, `trials`, `lower`, `upper`, `F` and `G` take their new rows under those names.

    Returns
    -------
    A result as from `sample`. Groups that describe the old data, such as `predictions`, are dropped.

    Examples
    --------
    >>> flow = pml.datasets.load("nile").squeeze()
    >>> fit = pml.sample(model=pml.models.local_level(flow[:-2]), progressbar=False)
    >>> pml.update(fit, flow[-2:], refit=False).posterior.sizes["time"]
    100
    """
    check_choice(refit, "refit", True, False)
    groups = to_groups(idata) if isinstance(idata, xr.DataTree) or hasattr(idata, "posterior") else {}
    if not all(groups.get("posterior", xr.Dataset()).sizes.get(dim) for dim in ("chain", "draw")):
        raise ValueError("`idata` must be one result, with a `posterior` that has the dimensions 'chain' and 'draw'.")
    by_row = {name: kwargs.pop(name) for name in list(kwargs) if name.rpartition("::")[-1] in BY_ROW}
    is_given = model is not None or pm.Model.get_context(error_if_none=False) is not None
    has_rows = y is not None or X is not None or bool(by_row)
    if has_rows and kwargs.get("step") is not None:
        raise ValueError(f"A step belongs to one model, and new rows make another. {_ON_LONGER_DATA}")
    if has_rows or not is_given:
        calls = _sampled_calls(idata, groups, find_model(model).root if is_given else None)
        choices = {} if refit else decisions_of(calls) | rebuilding.choices_of(idata)
        calls = [with_rows(call, new, not refit) if new else call for call, new in _by_call(calls, y, X, by_row)]
        model = rebuilding.build(calls, choices)
    else:
        model = find_model(model).root
        if not refit and kwargs.get("step") is None:
            model = rebuilding.with_same_choices(idata, model)
        if not refit:
            _warn_of_changed_meaning(idata, groups, model)

    result = _refitted(groups, model, kwargs) if refit else _with_kept_parameters(idata, groups, model, kwargs)
    if has_rows or not is_given:
        rebuilding.keep_model(result, model)
    return result


def _sampled_calls(idata: Any, groups: Groups, model: Any) -> Sequence[RepeatableCall]:
    """Return the calls of factories that built the sampled model: from the user's `model`, or else from the result.

    In a loop of updates, the user's model still holds the first data. The result's own calls then serve.
    """
    if model is not None:
        calls = repeatable_calls(model)
        if reason := change_since_calls(model) if calls else "no factory of `pml.models` built this model":
            raise ValueError(f"New rows cannot be added, since {reason}. {_ON_LONGER_DATA}")
        if _holds_data(model, groups):
            return calls
        if not rebuilding.stands_alone(idata):
            raise ValueError(f"The model does not hold the data that were sampled. {_ON_LONGER_DATA}")
    return rebuilding.description_of(idata).calls


def _warn_of_changed_meaning(idata: Any, groups: Groups, model: Any) -> None:
    """Warn if the kept parameters would give the earlier rows another distribution in the user's longer `model`."""
    if rebuilding.stands_alone(idata):
        description = rebuilding.description_of(idata)
        with collected_warnings():
            before = likelihoods(rebuilding.build(description.calls, description.decisions))
    else:
        before = likelihoods(model, groups)
    if name := changed_likelihood(before, likelihoods(model)):
        warn(
            f"The same parameters give most of the earlier rows of {name!r} another distribution in this model, so the "
            "kept draws no longer apply. If regressors or lags are centred or scaled by statistics of the data, use "
            "the numbers of the first fit. Or pass `refit=True`."
        )


def _observations(model: Any) -> dict[str, Any]:
    """Return the data of each observed variable, by name, or nothing if they cannot be read."""
    numbers = Translator(Graph(), {})
    try:
        with faults_as_unreadable():
            return {rv.name: numbers(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    except Unreadable:
        return {}


def _holds_data(model: Any, groups: Groups) -> bool:
    numbers, observed = Translator(Graph(), {}), {rv.name for rv in model.observed_RVs}
    if observed != set(groups.get("observed_data", observed)):
        return False
    return changed_data(groups, model, lambda variable: numbers(model.rvs_to_values.get(variable, variable))) is None


def _by_call(
    calls: Sequence[RepeatableCall], y: Any, X: Any, by_row: Mapping[str, Any]
) -> list[tuple[RepeatableCall, dict[str, Any]]]:
    """Pair each factory's call with its new rows, by the names of its arguments."""
    prefixes = [call.arguments.get("name") or "" for call in calls]
    new = dict(by_row)
    if isinstance(X, Mapping) and X and all(str(key).rpartition("::")[-1] in BY_ROW for key in X):
        new |= X
    elif X is not None:
        new["X"] = X
    if isinstance(y, Mapping) and y and all(str(key).removesuffix("::y") in prefixes for key in y):
        new |= {f"{key.removesuffix('::y')}::y": rows for key, rows in y.items()}
    elif y is not None:
        new["y"] = y
    found: list[dict[str, Any]] = [{} for _ in calls]
    for key, rows in ((key, rows) for key, rows in new.items() if rows is not None):
        prefix, _, name = key.rpartition("::")
        if prefix not in prefixes and (prefix or len(calls) > 1):
            way = "a dict by those names" if name == "y" else f"a dict with keys such as '{prefixes[0]}::{name}'"
            raise ValueError(f"The model's factories have the names {prefixes}. Pass the new rows of {name} as {way}.")
        position = prefixes.index(prefix) if prefix in prefixes else 0
        if name not in inspect.signature(getattr(models, calls[position].factory)).parameters:
            raise ValueError(f"New rows of {name} were given, but `{calls[position].factory}` takes no {name}.")
        found[position][name] = rows
    return list(zip(calls, found, strict=True))


def _warm_start(groups: Groups, model: Any, tune: int | None) -> WarmStart:
    def last_draws(structure: Any, chains: int) -> Any:
        earlier = EarlierDraws(groups, model, structure.start)
        return earlier.last_states(structure, chains) if earlier.is_complete else None

    return WarmStart(last_draws, groups["posterior"].attrs, tune)


def _refitted(groups: Groups, model: Any, keywords: dict[str, Any]) -> Any:
    """Fit the model from the last draws. After a break in the data, it starts dispersed, as a new fit does."""
    chains = groups["posterior"].sizes["chain"]
    defaults: dict[str, Any] = {"chains": chains, "var_names": stored_names(groups, model)}
    if (tune := keywords.get("tune")) is not None or not is_break(groups, _observations(model)):
        defaults["initvals"] = _warm_start(groups, model, tune)
    given = {name: value for name, value in renamed(keywords).items() if value is not None}
    result = sample(model=model, **defaults | given)
    if hasattr(result, "posterior"):
        result.posterior.attrs[rebuilding.UPDATE_ATTRIBUTE] = 0.0
    return result


def _with_kept_parameters(idata: Any, groups: Groups, model: Any, keywords: dict[str, Any]) -> Any:
    keywords = renamed(keywords)
    options = Options.checked({name: value for name, value in keywords.items() if name not in _OF_SAMPLE})
    cores = min(4, available_cores()) if keywords.get("cores") is None else keywords["cores"]
    require_counts(cores=cores)
    seed, step, names = checked_seed(keywords.get("random_seed")), keywords.get("step"), keywords.get("var_names")
    names = [names] if isinstance(names, str) else names
    structure = reading_of(model)  # while it is held, all that follow share this reading
    with silenced(options.quiet):
        result = redraw_states(idata, model, random_seed=seed, cores=cores, step=step, var_names=names, options=options)

    new, attrs = to_groups(result), result.posterior.attrs
    weight = float(attrs[rebuilding.UPDATE_ATTRIBUTE]) + weight_of_changes(groups, new)
    weight += has_new_regressor(groups, new, model)
    if weight >= 1 and structure is not None and keywords.get("compute_convergence_checks", True):
        parameters = EarlierDraws(groups, model, structure.start).parameters(observed_shapes(model, structure))
        rng = np.random.default_rng(seed).spawn(groups["posterior"].sizes["chain"] + 1)[-1]
        warm, kept = _warm_start(new, model, None), [rv.name for rv in parameters if "float" in rv.dtype]
        if still_fit(groups["posterior"], model, kept, warm, step=step, cores=cores, random_seed=rng):
            weight = 0.0
    attrs[rebuilding.UPDATE_ATTRIBUTE] = weight
    return result
