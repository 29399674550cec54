"""Causal impact analysis with a structural time series model: `pml.impact`."""

import difflib
import inspect
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.exceptions import ImputationWarning

from pymc_latent._compat import from_groups, to_groups
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.labels import storable
from pymc_latent.data.notices import collected_warnings
from pymc_latent.data.spans import as_read, locate_within
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.models._structural.factory import read_series, scales_of, structural
from pymc_latent.models._structural.observations import LOGNORMAL, SIZES, Observations, read_family
from pymc_latent.models._structural.seasons import calendar_period, read_seasons
from pymc_latent.results.forecast.forecast import draw_future
from pymc_latent.results.forecast.undetermined import warn_of_undetermined
from pymc_latent.results.impact.adequacy import check_fit
from pymc_latent.results.impact.priors import declare_defaults
from pymc_latent.results.impact.summary import OBSERVED
from pymc_latent.results.impact.zeros import warn_of_new_closures, without_last_closure
from pymc_latent.sampling.sample import sample

_FEWEST_BEFORE = 3  # observations before the intervention
_COMPONENTS = ("level", "seasonal", "cycle", "ar", "regression")


@entry_point
def impact(y: Any, X: Any = None, *, start: Any, end: Any = None, **keywords: Any) -> Any:
    """Estimate an intervention's effect: the data minus a forecast from the period before it (Brodersen et al. 2015).

    The model is `models.structural`, by default with variable selection among the controls. Its priors allow each
    component to be nearly constant, because a prior that forced drift would widen every interval. Unless `slope` or
    `level_var` is given, it has a slope that vanishes if the data show no trend; small counts need a clear one. With
    `family="lognormal"` the model is of log y, and the counterfactual and the effect are in the units of y.

    Parameters
    ----------
    y : (n,)
        The series, before and after the intervention. A NaN row has no estimated effect, and adds nothing to the
        cumulative effect. A zero from `start` on counts, with a warning if it looks like a new closure.
    X : (n, k), optional
        Controls: series that move with y, and that the intervention did not affect.
    start, end
        The first and the last label of the intervention, or positions if y has no labels. A date stands for its whole
        period, so `end="2023-04"` takes in all of April. By default it runs to the last row.
    **keywords
        Keywords of `models.structural` and of `sample`.

    Returns
    -------
    The result of the fit. Its `predictions` hold the counterfactual `y`, `effect` and `cumulative_effect` from `start`
    on. Pass it to `impact_summary` and `plots.impact`.
    """
    options, sampling = _split(keywords)
    family = read_family(options.get("family", "normal"))
    seasons = read_seasons(options.get("seasonal"), options.get("harmonics"), options.get("seasonal_var"))
    sizes = {key: options.pop(key, None) for key in ("trials", "exposure")}
    whole, controls = read_series(y, X, calendar_period(seasons), family, **sizes)
    during = rows_of(whole.y.values, whole.y.rows, as_read(y, start), as_read(y, end))
    before, past_controls = _part(whole, slice(during.start)), _rows(controls, slice(during.start))
    periods, has_closures = [season.period for season in seasons], options.get("closures", True)
    past, actual = before.y.values, whole.y.values[during]
    before = before.with_closures(past_controls, periods, has_closures)
    before = without_last_closure(before, past_controls, periods, actual)
    k = controls.values.shape[1]

    scales, _ = scales_of(before, past_controls, seasons, slope=True)
    future = {"X": controls.values[during]} if k else {}
    if before.are_counts:
        options[SIZES[family]] = before.size
        future |= {SIZES[family]: whole.size[during]} if whole.size.ndim else {}
    with pm.Model(model=None) as model:
        frame = pd.DataFrame(past_controls.values, before.y.index, controls.columns) if k else None
        options = declare_defaults(options, before, past_controls.values, scales.step, seasons)
        with collected_warnings(ImputationWarning):  # the gaps may be a closure, where the user left none
            structural(pd.Series(before.y.values, before.y.index), X=frame, **options)
    groups = to_groups(sample(model=model, **sampling))

    posterior = groups["posterior"]
    rng = np.random.default_rng(_seed_after(posterior))
    forecaster = draw_future(model, groups, during.stop - during.start, future, ["y"], rng)
    warn_of_undetermined(forecaster, posterior, actual, "control")
    counterfactual = forecaster.draws("y")
    signal = _signal(posterior)
    centres, replicas = before.replicate(signal, posterior, rng)
    if family == LOGNORMAL:
        check_fit(posterior, before, np.log(np.where(before.is_open, replicas, np.nan)), signal)
    else:
        check_fit(posterior, before, replicas, centres)
    if has_closures:
        so_far = slice(during.stop)
        warn_of_new_closures(_part(whole, so_far), _rows(controls, so_far), periods, counterfactual)
    effect = actual - counterfactual
    ahead = {"y": counterfactual, "effect": effect, "cumulative_effect": np.nancumsum(effect, axis=1)}
    times, later = posterior["time"].to_numpy(), storable(whole.y.rows[during])
    constants = groups.get("constant_data", xr.Dataset(coords={"time": times}))
    groups |= {
        "posterior_predictive": _over_time({"y": replicas}, posterior, times),
        "predictions": _over_time(ahead, posterior, later),
        "constant_data": constants.assign({OBSERVED: ("time", past)}),
        "predictions_constant_data": xr.Dataset({OBSERVED: ("time", actual)}, {"time": later}),
    }
    return from_groups(groups)


def rows_of(y: np.ndarray, rows: pd.Index, start: Any, end: Any) -> slice:
    """Return the slice of the series `y` over which an intervention's effect is measured.

    `rows` is the series' time index. The slice runs from the beginning of the time label `start` to the end of the
    label `end`, which is by default the last time. Raises a `ValueError` if that period has no observation, or if too
    few come before it to fit a model.
    """
    first = locate_within(rows, start, "start").start
    stop = len(rows) if end is None else locate_within(rows, end, "end").stop
    if stop <= first:
        raise ValueError(f"There is no row from `start`, {start}, to `end`, {end}.")
    if (count := np.isfinite(y[:first]).sum()) < _FEWEST_BEFORE:
        raise ValueError(f"`start` is {start}, which leaves {count} observations before it: too few to fit.")
    if np.isnan(y[first:stop]).all():
        raise ValueError(f"y is missing in every row from `start`, {start}, so there is no effect to measure.")
    return slice(first, stop)


def _split(keywords: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the keywords of `impact` into those for `structural` and those for `sample`."""
    if refused := [key for key in ("name", "model", "step", "var_names", "return_inferencedata") if key in keywords]:
        raise TypeError(f"`impact` builds and stores a model of its own, so it takes no `{refused[0]}`.")
    own = inspect.signature(structural).parameters
    for key in keywords.keys() - own.keys() - inspect.signature(sample).parameters.keys():
        if near := difflib.get_close_matches(key, own, n=1, cutoff=0.8):
            raise TypeError(f"`impact` takes no `{key}`. Did you mean `{near[0]}`?")
    return {k: v for k, v in keywords.items() if k in own}, {k: v for k, v in keywords.items() if k not in own}


def _rows(table: Table, rows: slice) -> Table:
    return Table(table.values[rows], None if table.index is None else table.index[rows], table.columns)


def _part(whole: Observations, rows: slice) -> Observations:
    return Observations(whole.family, _rows(whole.y, rows), whole.size[rows] if whole.size.ndim else whole.size)


def _seed_after(posterior: xr.Dataset) -> list[int]:
    """Return a random seed for the counterfactual forecast, derived from the posterior draws.

    The seed that was used for sampling thus makes the whole impact analysis reproducible.
    """
    return posterior["level"].to_numpy()[:, -1, -1].copy().view(np.uint64).tolist()


def _signal(posterior: xr.Dataset) -> Floats:
    """Return the sum of a structural model's components at each posterior draw, with shape (draws, n)."""
    total = sum(posterior[name].to_numpy() for name in _COMPONENTS if name in posterior)
    return np.reshape(total, (-1, posterior.sizes["time"]))


def _over_time(draws: dict[str, Floats], posterior: xr.Dataset, times: Any) -> xr.Dataset:
    shape, dims = (posterior.sizes["chain"], posterior.sizes["draw"], len(times)), ("chain", "draw", "time")
    coords = {"chain": posterior["chain"].to_numpy(), "draw": posterior["draw"].to_numpy(), "time": times}
    return xr.Dataset({name: (dims, np.array(values).reshape(shape)) for name, values in draws.items()}, coords)
