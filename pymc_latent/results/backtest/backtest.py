"""Rolling-origin evaluation of a model's forecasts: `pml.backtest`."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_latent._compat import to_groups
from pymc_latent._threads import cancellable, exclusive
from pymc_latent.data.arguments import plain
from pymc_latent.data.containers import read_table
from pymc_latent.data.labels import are_positions
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.models._scope import copied_calls, factory_calls
from pymc_latent.results.backtest.density import log_density, log_density_of_positive
from pymc_latent.results.backtest.observations import require_window
from pymc_latent.results.backtest.windows import Windows
from pymc_latent.results.forecast.forecast import draw_future
from pymc_latent.results.forecast.undetermined import undetermined
from pymc_latent.results.matching import matching_groups
from pymc_latent.sampling.batch.fit import build_model
from pymc_latent.sampling.batch.many import run_batch, sample_many
from pymc_latent.sampling.lengths import require_counts
from pymc_latent.terms.families import Family, family

_NONE_FINISHED = "No fit of the backtest finished."
_FORECAST_DRAWS = 10_000  # the fewest forecast draws to score; each posterior draw is reused as often as needed


def backtest(
    build: Callable[..., Any],
    y: Any,
    X: Any = None,
    *,
    start: Any,
    steps: int = 1,
    every: int = 1,
    window: int | None = None,
    levels: Sequence[float] = (0.5, 0.9),
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to the data up to each of many dates, and score its forecasts of what came next.

    Parameters
    ----------
    build : callable
        Returns a new model for the data up to an origin, as `build(y)`, or `build(y, X=X)` if there are regressors. Its
        observed variable must be "y", and must hold `y` untransformed. It receives pandas objects if `y` and `X` are
        pandas objects or have dates.
    y : (n,) or (n, p)
        The series. A missing value gets a forecast and no score.
    X : (n, k), optional
        Regressors, whose future is taken as known.
    start : int or date
        The number of rows before the first forecast, or the date of that forecast.
    steps, every : int
        The forecast horizon, and the number of rows between successive origins.
    window : int, optional
        The length of a rolling estimation window. By default each fit uses all earlier rows.
    levels : list of float
        The probabilities of the central intervals.
    **options
        Passed to `sample_many`, such as `folder`, `client`, `draws` and `random_seed`.

    Returns
    -------
    pandas.DataFrame
        A row for each `origin` (the label of the last row fitted) and `step`, and each `series` if there are several.
        The columns are `observed`, the forecast's `mean`, its `log_score`, the probability integral transform `pit`,
        and for a level of 0.9, `lower_90`, `upper_90` and `covered_90`. If the observed value has positive probability,
        as a count or a censoring limit does, `pit` is randomised, and `covered_90` is the probability that it falls in
        the central 90%. An origin that fails has no rows, and `attrs["errors"]` says why. `attrs["warnings"]` holds
        each fit's warnings.
    """
    if pm.Model.get_context(error_if_none=False) is not None:
        raise ValueError("Call `backtest` outside any `with pm.Model()` block: `build` makes its own models.")
    start, steps, every, window = plain((start, steps, every, window))
    require_counts(steps=steps, every=every, window=1 if window is None else window)
    levels = np.atleast_1d(levels).tolist()
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise ValueError(f"`levels` must be probabilities between 0 and 1, such as 0.9, not {levels}.")
    builder = functools.partial(_build, build)
    with exclusive():
        windows = Windows(y, X, start, every, window)
        if windows.may_lack_dates and (period := _season(builder, windows)):
            windows.fill_season(period)
    scores: dict[Any, list[dict[str, Any]]] = {}
    failures: dict[Any, Exception] = {}
    doubts: dict[Any, list[str]] = {}  # what the data up to each origin leave undetermined

    def score(origin: Any, idata: Any) -> None:
        """Score the forecasts made from one forecast origin, given the fit `idata`, and store the scores.

        It is called as soon as that fit ends, so that little work remains after an interruption. A ValueError or
        TypeError is recorded as that origin's failure, except at the first origin, where it is raised.
        """
        try:
            with exclusive():
                scores[origin], doubts[origin] = _score(idata, builder, windows, origin, steps, levels)
        except (ValueError, TypeError) as error:
            # an error at the first origin lies in the model, and would recur at every origin
            if origin == next(iter(windows)):
                raise
            failures[origin] = error

    call = inspect.signature(sample_many).bind(builder, windows, **options)
    call.apply_defaults()
    batch = run_batch(**call.arguments, on_fit=score)
    errors = batch.fits.errors | {origin: f"{type(error).__name__}: {error}" for origin, error in failures.items()}
    if not scores:
        raise next(iter(failures.values()), ValueError(" ".join([_NONE_FINISHED, *list(errors.values())[:1]])))
    for origin, error in failures.items():
        warn(f"The forecast from {origin!r} failed: {error}")
    doubts = {origin: doubts[origin] for origin in windows if doubts.get(origin)}
    for origin, messages in list(doubts.items())[:1]:
        warn(
            f"The data leave {len(doubts)} of {len(scores)} forecasts undetermined; `attrs['warnings']` has them all. "
            f"The first is from {origin!r}: {' '.join(messages)}"
        )
    batch.fits.warnings |= {origin: batch.fits.warnings.get(origin, []) + found for origin, found in doubts.items()}
    with cancellable(lambda: batch.interrupted), exclusive():
        rows = [row for origin in windows for row in scores.get(origin, ())]
        table = pd.DataFrame(rows).set_index(["origin", "step", "series"])
        table = table.droplevel("series") if windows.observed.shape[1] == 1 else table
    table.attrs |= {"errors": errors, "warnings": batch.fits.warnings}
    return table


def _build(build: Callable[..., Any], parts: tuple[Any, ...]) -> Any:
    y, *X = parts
    model = build(y, X=X[0]) if X and "X" in inspect.signature(build).parameters else build(*parts)
    if isinstance(model, pm.Model):
        values = read_table(y, "y").values
        require_window(model, values.reshape(len(values), -1))
    return model


def _season(builder: Callable[..., Any], windows: Windows) -> float | None:
    """Return the seasonal period of a backtest's model, by building the model on the first estimation window.

    The result is None if the model has no seasonal component, if its data have no time labels, or if building it fails.
    """
    try:
        with collected_warnings():
            model = build_model(builder, windows[next(iter(windows))])
    except Exception:  # `sample_many` reports it
        return None
    every_call = (*factory_calls(model), *copied_calls(model))
    calls = (call for call in every_call if not call.prefix and call.y.index is not None)
    return next((call.period for call in calls if not are_positions(call.y.rows)), None)


def _score(
    idata: Any, builder: Callable[..., Any], windows: Windows, origin: Any, steps: int, levels: list[float]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the rows of scores for one origin, and messages on what its data leave undetermined."""
    end = windows.ends[origin]
    observed = windows.observed.iloc[end : end + steps]
    posterior = to_groups(idata)["posterior"]
    # The forecasts get their own random stream, derived from the fit's seed.
    rng = np.random.default_rng([int(posterior.attrs["random_seed"]), 1])
    X = windows.regressors_after(origin, steps)
    with collected_warnings():  # `sample_many` has reported them
        model = build_model(builder, windows[origin])
    groups = matching_groups(idata, model)
    repeats = -(-_FORECAST_DRAWS // (posterior.sizes["chain"] * posterior.sizes["draw"]))
    forecasters = (draw_future(model, groups, len(observed), X, ["y"], rng) for _ in range(repeats))
    first = next(forecasters)
    draws = np.concatenate([first.draws("y"), *(forecaster.draws("y") for forecaster in forecasters)])
    if draws.shape[1] != len(observed) or draws[0].size != observed.size:
        raise ValueError(f"The forecast of 'y' has shape {draws.shape[1:]}, and the data {observed.shape}.")
    draws = draws.reshape(-1, *observed.shape)
    density = log_density_of_positive if _is_log_normal(model) else log_density
    rows = [
        {"origin": origin, "step": step + 1, "series": observed.columns[series]}
        | _summary(draws[:, step, series], value, levels, rng, density)
        for (step, series), value in np.ndenumerate(observed.to_numpy())
    ]
    return rows, undetermined(first, posterior, observed.to_numpy())


def _is_log_normal(model: Any) -> bool:
    """Return whether the model's variable "y", which may have missing values, is log-normal."""
    y = model.named_vars.get("y_observed", model["y"])
    return family(y.owner.inputs[0] if family(y) is Family.PARTLY_OBSERVED else y) is Family.LOG_NORMAL


def _summary(
    draws: np.ndarray,
    value: float,
    levels: list[float],
    rng: np.random.Generator,
    density: Callable[[np.ndarray, float], float] = log_density,
) -> dict[str, float]:
    """Score the forecast `draws` of one observed `value`: mean, log score, PIT, and each interval with its coverage.

    If the forecast has a point mass at `value`, the PIT is drawn uniformly over that jump of the distribution function.
    """
    seen = not np.isnan(value)
    below, up_to = (draws < value).mean(), (draws <= value).mean()
    row = {
        "observed": value,
        "mean": draws.mean(),
        "log_score": density(draws, value) if seen else np.nan,
        "pit": rng.uniform(below, up_to) if seen else np.nan,
    }
    for level in levels:
        ends = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(draws, ends, method="inverted_cdf")
        covered = float(lower <= value <= upper)
        if up_to > below:  # the chance that the randomised PIT lies between the ends
            covered = float(np.ptp(np.clip([below, up_to], ends[0], ends[1])) / (up_to - below))
        bounds = {"lower": lower, "upper": upper, "covered": covered if seen else np.nan}
        row |= {f"{key}_{100 * level:g}": number for key, number in bounds.items()}
    return row
