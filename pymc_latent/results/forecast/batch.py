"""Forecasts of every fit in a batch from `sample_many` or `load_many`."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from numbers import Integral
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups, to_groups
from pymc_latent._threads import exclusive
from pymc_latent.data.arguments import read_count, read_horizon, require_memory
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.models._scope import factory_calls
from pymc_latent.results.rebuilding import MissingModel, description_of
from pymc_latent.sampling.batch.fit import build_model, seed_for
from pymc_latent.sampling.batch.many import report_series
from pymc_latent.sampling.batch.runner import Fits, name_text
from pymc_latent.sampling.batch.shared import SharedModel

_PER_SERIES = ("X", "given", "responses", "freq")  # the keywords of `forecast` that may differ between the series
_FLOAT_BYTES = 8


class Forecasts(Mapping[Hashable, Any]):
    """A mapping from the name of each series of a batch to what `pml.forecast` returns for its fit.

    Only the predictions are held. The other groups come from the batch on each access, and so from its folder.

    Attributes
    ----------
    predictions : dict
        The group `predictions` of each series.
    errors : dict
        For each series whose fit or forecast failed, why.
    warnings : dict
        For each series whose forecast gave warnings, their messages.
    """

    def __init__(self, fits: Mapping[Hashable, Any]) -> None:
        self._fits = fits
        self._sampled_at: dict[Hashable, Any] = {}
        self.predictions: dict[Hashable, xr.Dataset] = {}
        self.errors: dict[Hashable, str] = dict(getattr(fits, "errors", {}))
        self.warnings: dict[Hashable, list[str]] = {}

    def add(self, name: Hashable, result: Any) -> None:
        """Keep the predictions of one series' forecast."""
        groups = to_groups(result)
        self.predictions[name] = groups["predictions"]
        self._sampled_at[name] = groups["posterior"].attrs.get("created_at")

    def __getitem__(self, name: Hashable) -> Any:
        predictions, fit = self.predictions[name], self._fits[name]
        with exclusive():
            groups = {key: group.copy() for key, group in to_groups(fit).items()}
            if groups["posterior"].attrs.get("created_at") != self._sampled_at[name]:
                raise ValueError(
                    f"{name!r} has been fitted again since this forecast. Forecast the batch again, or read the old "
                    f"forecast alone as `predictions[{name!r}]`."
                )
            return from_groups(groups | {"predictions": predictions.copy()})

    def __contains__(self, name: object) -> bool:
        return name in self.predictions

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.predictions)

    def __len__(self) -> int:
        return len(self.predictions)

    def __repr__(self) -> str:
        return f"<Forecasts: {len(self)} made, {len(self.errors)} failed, {len(self.warnings)} warned>"


def is_batch(result: Any) -> bool:
    """Return whether `result` holds many results by name: a batch, its forecasts, or a dict of results."""
    if isinstance(result, Fits | Forecasts):
        return True
    return isinstance(result, dict) and bool(result) and all(hasattr(each, "posterior") for each in result.values())


def forecast_batch(
    forecast: Callable[..., Any], fits: Any, steps: int, *, model: Any, paths: int, random_seed: Any, **keywords: Any
) -> Forecasts:
    """Call `forecast` on each fit of a batch in turn, with that series' own model, inputs and seed.

    A series that fails is recorded in the result's `errors`. If every series fails, the first error is raised. Ctrl-C
    returns the finished forecasts.
    """
    read_horizon(steps, "steps", 1)
    read_count(paths, "paths", 1)
    results, models = Forecasts(fits), _BatchModels(fits, model)
    if not len(fits):
        raise ValueError(" ".join(["The batch has no fit to forecast.", *list(results.errors.values())[:1]]))
    names = [*fits, *results.errors]
    if isinstance(given := keywords["given"], pd.DataFrame) and given.columns.isin(names).all():
        keywords["given"] = {name: column.rename(None) for name, column in given.items()}
    inputs = {key: _by_series(keywords.pop(key), names) for key in _PER_SERIES}
    seed = random_seed if isinstance(random_seed, Integral) else get_random_generator(random_seed, copy=False).bytes(8)

    def forecast_one(name: Hashable) -> None:
        fit, own = fits[name], {key: look_up(name) for key, look_up in inputs.items()}
        own["random_seed"] = [seed_for(seed, name_text(name)), 1]  # the fit may have had the seed itself
        with collected_warnings() as messages, models.of(name, fit) as its_model:
            results.add(name, forecast(fit, steps, model=its_model, paths=paths, **own, **keywords))
        if messages:
            results.warnings[name] = messages

    first_error = None
    try:
        for done, name in enumerate(fits, 1):
            try:
                forecast_one(name)
            except MemoryError:
                raise
            except Exception as error:
                results.errors[name], first_error = f"{type(error).__name__}: {error}", first_error or error
                error.add_note(f"This is the error of the series {name!r}.")
                continue
            if len(results) == 1:
                floats = results.predictions[name].nbytes // _FLOAT_BYTES * (len(fits) - done)
                require_memory(floats, f"The forecasts of {len(fits):,} series", "Pass `var_names`, such as ['y'].")
    except KeyboardInterrupt:
        if not results:
            raise
        warn(f"Forecasting was interrupted: these are {len(results)} of {len(fits)} forecasts.")
    if first_error is not None and not results:
        raise first_error
    report_series(results.errors, results.warnings, len(names))
    return results


def _by_series(value: Any, names: list[Hashable]) -> Callable[[Hashable], Any]:
    """Return a function from a series' name to its own value of a keyword.

    A mapping that has any series' name holds a value for each, and None for those that it lacks. Anything else serves
    all the series. Names are compared as text, which is all that `load_many` has.
    """
    is_by_name = isinstance(value, Mapping) and not isinstance(value, xr.Dataset)
    keys = {name_text(key): key for key in value} if is_by_name else {}
    if keys.keys().isdisjoint(map(name_text, names)):
        return lambda name: value
    return lambda name: value[keys[name_text(name)]] if name_text(name) in keys else None


class _BatchModels:
    """Finds the model of each fit of a batch.

    `model` is the user's argument: a model whose `pm.Data` the series filled, a mapping from names to models, a
    function from a name to a model, or None. With None, a factory's fit builds its own model, and any other is built
    again as `sample_many` built it.
    """

    def __init__(self, fits: Any, model: Any) -> None:
        self._source = getattr(fits, "source", None)
        if model is None:
            model = pm.Model.get_context(error_if_none=False)
        elif self._source is not None and model is self._source.build:
            model = None
        if not (model is None or isinstance(model, pm.Model | Mapping) or callable(model)):
            raise TypeError(f"`model` must be a model, or a dict of models by name, not {type(model).__name__}.")
        if isinstance(model, pm.Model) and (factory_calls(model) or not model.data_vars):
            raise ValueError(
                "One model serves a whole batch only if each series filled its `pm.Data`. For a factory's fits, leave "
                "out `model` and any `with` block. Otherwise pass a dict with the model of each name."
            )
        self._template = SharedModel(model) if isinstance(model, pm.Model) else None
        self._given = _by_series(model, list(fits)) if isinstance(model, Mapping) else model

    def of(self, name: Hashable, fit: Any) -> contextlib.AbstractContextManager[Any]:
        """Return a context manager that yields the model of one series, or None if its `fit` is to build that."""
        if self._template is not None:
            return self._template.as_fitted(to_groups(fit))
        if self._given is not None:
            return contextlib.nullcontext(self._named(name))
        if self._source is None or _describes_its_model(fit):
            return contextlib.nullcontext()
        if isinstance(self._source.build, SharedModel):
            return self._source.build.as_fitted(to_groups(fit))
        with collected_warnings():  # `sample_many` has reported them
            return contextlib.nullcontext(build_model(self._source.build, self._source.data[name]))

    def _named(self, name: Hashable) -> Any:
        try:
            with collected_warnings():
                model = self._given(name)
        except Exception as error:
            error.add_note("A function given as `model` takes a series' name, as in `lambda name: build(data[name])`.")
            raise
        if not (model is None or isinstance(model, pm.Model)):
            raise TypeError(f"`model` must give a model for the name {name!r}, not {type(model).__name__}.")
        return model


def _describes_its_model(fit: Any) -> bool:
    try:
        description_of(fit)
    except MissingModel:
        return False
    return True
