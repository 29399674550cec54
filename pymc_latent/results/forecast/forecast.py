"""Posterior predictive forecasts of a fitted model: `pml.forecast`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.util import get_random_generator

from pymc_latent._compat import from_groups
from pymc_latent._version import __version__
from pymc_latent.data.arguments import entry_point, read_count, read_horizon, require_memory
from pymc_latent.data.future import Horizon
from pymc_latent.data.labels import as_index, is_dated, is_numeric, storable
from pymc_latent.data.notices import warn
from pymc_latent.data.times import read_times
from pymc_latent.graph.errors import Unreadable
from pymc_latent.models._scope import FactoryCall, recorded_calls
from pymc_latent.results.coordinates import time_coordinate
from pymc_latent.results.forecast.batch import forecast_batch, is_batch
from pymc_latent.results.forecast.explosive import warn_of_explosive
from pymc_latent.results.forecast.series import Forecaster, Prediction
from pymc_latent.results.forecast.undetermined import warn_of_undetermined
from pymc_latent.results.matching import Groups, changed_data, matching_groups, require_same_data
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.scenarios.drivers import DrivingShocks, read_drivers
from pymc_latent.results.scenarios.scenario import Scenario
from pymc_latent.results.time.future import LAGS_AS_SLICES, Future

_COPIES = 4  # a forecast holds at least this many copies of the future observations in memory at once


@entry_point
def forecast(
    idata: Any,
    steps: int,
    *,
    model: Any = None,
    X: Any = None,
    given: Any = None,
    shocks: Any = None,
    responses: Any = None,
    freq: Any = None,
    var_names: Sequence[str] | None = None,
    paths: int = 1,
    random_seed: Any = None,
) -> Any:
    """Draw the future of a model's states and observations, for each posterior draw.

    Each latent path is continued from its last states, and the variables that depend on it are then computed or drawn.
    Observations that the model uses as lags are fed back step by step.
    A ValueError is raised if that needs unknown future data, or would change the variables' past values.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is not changed. A batch from `sample_many` or `load_many` is
        forecast series by series, and `model`, `X`, `given`, `responses` and `freq` may then be dicts by name.
    steps : int
        The number of periods to forecast, counted from the last row of the data even if that row is missing.
    model : pm.Model, optional
        The model that was sampled, or an equal one. By default the enclosing model, or else a factory's, from `idata`.
    X : array, data frame or dict, optional
        `steps` future rows of the regressors. A dict has the names of `pm.Data` variables as keys, or those
        of a factory's arguments: "X", "F", "G", "lower" or "upper", after "name::" if it has a `name`.
    given : data frame, dict or array, optional
        A scenario for a conditional forecast from a linear model: future values of some observed series, from the first
        step on. NaN leaves an entry free. The shocks, the last fitted states and any missing lags are conditioned on
        it, but the parameters and volatilities are not. So the forecast shows what usually goes with these values.
        For the effect of a policy, name its shock in `shocks`. A series in `aggregate` takes one value for each of its
        periods: dated as in `update`, or else at the step where the period ends.
    shocks : label or list, optional
        The identified shocks of a VAR or a `dsge` that bring `given` about. All others keep their distribution.
    responses : xarray.Dataset, optional
        The result of `impulse_responses` that identifies `shocks`, by default with no arguments but `idata`. The
        forecast and its `posterior` have the draws of these responses.
    freq : str, pandas.DateOffset or number, optional
        The spacing of the future dates, which must agree with the data. By default they keep their own calendar.
    var_names : list of str, optional
        The variables to forecast. By default all that have a time dimension.
    paths : int
        The number of futures for each posterior draw. They follow one another along `draw`, so the predictions keep the
        dimensions (chain, draw, time, ...). With n posterior draws a chain, position i belongs to the draw i % n.

    Returns
    -------
    A result of the type that `pml.sample` returns, with the groups of `idata` and `predictions`. For a batch, a
    mapping from each name to such a result, with `errors` and `warnings` as the batch has.
    """
    if is_batch(idata):
        keywords = {"X": X, "given": given, "freq": freq, "var_names": var_names}
        keywords |= {"shocks": shocks, "responses": responses}
        return forecast_batch(forecast, idata, steps, model=model, paths=paths, random_seed=random_seed, **keywords)
    model, steps = model_of(idata, model).root, read_horizon(steps, "steps", 1)
    paths = read_count(paths, "paths", 1)
    groups, drivers = read_drivers(matching_groups(idata, model), model, given, shocks, responses)
    posterior = groups["posterior"]
    names = [var_names] if isinstance(var_names, str) else None if var_names is None else list(var_names)
    forecaster = draw_future(model, groups, steps, X, names, random_seed, given, paths, drivers)
    found = forecaster.predictions
    predictions = _dataset(forecaster, {name: found[name] for name in names or found}, posterior, freq)
    warn_of_undetermined(forecaster, posterior)
    _warn_of_negative(forecaster)
    warn_of_explosive(forecaster)
    copies = {name: group.copy() for name, group in groups.items()}
    return from_groups(copies | {"predictions": predictions})


def draw_future(
    model: Any,
    groups: Groups,
    steps: int,
    X: Any,
    names: list[str] | None,
    random_seed: Any,
    given: Any = None,
    paths: int = 1,
    drivers: DrivingShocks | None = None,
) -> Forecaster:
    """Draw forecasts of the variables `names` as plain arrays, without dates or other coordinates.

    This is the part of `forecast` that backtests and impact analysis share. The draws are in the `predictions` of the
    `Forecaster` that is returned. Their first axis runs over the `paths`, then the chains, and fastest over the draws.
    """
    posterior = groups["posterior"]
    series = max((call.y.values[:1].size for call in recorded_calls(model)), default=1)
    futures = posterior.sizes["chain"] * posterior.sizes["draw"] * paths * steps * series
    require_memory(
        _COPIES * futures, f"A forecast of {steps:,} steps", "Lower `steps` or `paths`, or pass fewer draws."
    )
    try:
        future = Future(model, posterior, steps, get_random_generator(random_seed, copy=False), paths)
        forecaster = Forecaster(future, X, None if given is None else Scenario(given, posterior, drivers))
        _check_data(forecaster, groups)
        forecaster.run(names)
        _require_predictions(forecaster, names)
    except Unreadable as error:
        raise ValueError(f"Cannot forecast this model: {error}.") from error
    return forecaster


def _require_predictions(forecaster: Forecaster, names: list[str] | None) -> None:
    found = forecaster.predictions
    if timeless := [name for name in names or () if name not in found]:
        raise ValueError(f"`var_names` has {timeless[0]!r}, which does not run over time.")
    if not found:
        raise ValueError(
            "There is nothing to forecast. The model needs a path (pm.AR, a random walk, StatePath or "
            "KalmanLikelihood), a `cumsum` of shocks with `dims`, lags, or a `pm.Data` whose future is passed as X. "
            + LAGS_AS_SLICES
        )


def _warn_of_negative(forecaster: Forecaster) -> None:
    """Warn if most draws of a forecast fall below zero, although the data never do and the factory could prevent it."""
    for call in recorded_calls(forecaster.model):
        name = call.name_for("y")
        if not call.positive_option or name not in forecaster.predictions or (call.y.values <= 0).any():
            continue
        (steps,) = np.nonzero(np.median(forecaster.draws(name), axis=0) < 0)
        if steps.size and not np.isnan(call.y.values).all():
            warn(
                f"{name} has always been positive, but its median forecast is negative at step {steps[0] + 1}. If it "
                f"cannot be negative, pass {call.positive_option}."
            )


def _check_data(forecaster: Forecaster, groups: Groups) -> None:
    """Check that the model being forecast holds the same data as when it was sampled.

    If the data differ and the model has latent paths, raise a ValueError, because a path's draws are tied to their
    data. Otherwise only warn, because parameter draws can reasonably be applied to other data.
    """
    change = changed_data(groups, forecaster.model, forecaster.future.now)
    if forecaster.dynamics.paths:
        require_same_data(change)
    elif change:
        warn(f"{change} The forecast applies the old draws to the model's data.")


def _dataset(
    forecaster: Forecaster, predictions: dict[str, Prediction], posterior: xr.Dataset, freq: Any
) -> xr.Dataset:
    model, sizes = forecaster.model, (posterior.sizes["chain"], posterior.sizes["draw"])
    coords: dict[str, Any] = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    paths = forecaster.future.count // forecaster.future.distinct
    if paths > 1:  # the first futures keep the labels of their draws, so that they align with the posterior
        coords["posterior_draw"] = "draw", np.tile(coords["draw"], paths)
        coords["draw"] = np.append(coords["draw"], coords["draw"].max() + 1 + np.arange((paths - 1) * sizes[1]))
    variables = {}
    for name, prediction in predictions.items():
        shape = prediction.draws.shape[1:]
        by_chain = np.array(forecaster.draws(name).reshape(paths, *sizes, *shape).swapaxes(0, 1), order="C")
        variables[name] = (("chain", "draw", *prediction.dims), by_chain.reshape(sizes[0], -1, *shape))
        for axis, dim in enumerate(prediction.dims):
            if dim in coords:
                continue
            if axis == prediction.axis:
                times = _future_labels(forecaster, dim, prediction.length, freq)
                by_factory = _call_over(model, dim) is not None  # others keep their kind of labels
                coords[dim] = time_coordinate(dim, storable(times) if by_factory else times.to_numpy(), times)
            elif dim in posterior.indexes:
                coords[dim] = posterior[dim].to_numpy()
            else:
                labels = forecaster.labels.get(dim, model.coords.get(dim))
                coords[dim] = np.arange(shape[axis]) if labels is None else np.array(list(labels))
    return xr.Dataset(variables, coords, {"pymc_latent_version": __version__})


def _call_over(model: Any, dim: str) -> FactoryCall | None:
    """Return the record of the factory whose rows `dim` has. Its latent series may have earlier rows too."""
    for call in recorded_calls(model):
        has_earlier = call.aggregations and (model.coords.get(dim) or ())[-len(call.y) :] == model.coords[call.dim]
        if call.dim == dim or has_earlier:
            return call
    return None


def _future_labels(forecaster: Forecaster, dim: str, length: int, freq: Any) -> pd.Index:
    """Return the labels of the forecast steps, continuing those of the time dimension `dim` in the same form."""
    model, steps = forecaster.model, forecaster.future.steps
    call = _call_over(model, dim)
    if call is not None and call.is_cross_section:
        return as_index(next(iter(forecaster.dates), pd.RangeIndex(length, length + steps)))
    if call is not None:
        horizon = Horizon(call.y.rows, dim, steps, freq, call.period)
        if forecaster.scenario:
            forecaster.scenario.check_dates(horizon)
        return horizon.labels(forecaster.dates)
    if model.coords.get(dim) is None:
        past, freq = pd.RangeIndex(length), None
    else:
        past = as_index(model.coords[dim])
    given = forecaster.dates
    if dim not in forecaster.dynamics.ordered_dims:  # the rows may be a cross-section, whose labels have no order
        if not (is_dated(past) or is_numeric(past)):
            return pd.RangeIndex(length, length + steps)
        given = given if is_dated(past) else []
    horizon = Horizon(read_times(past, repr(dim)), dim, steps, freq)
    if forecaster.scenario:
        forecaster.scenario.check_dates(horizon)
    return horizon.labels(given)
