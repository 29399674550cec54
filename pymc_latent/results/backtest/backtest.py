"""Rolling-origin evaluation of a model's forecasts: `pml.backtest`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pymc as pm

from pymc_latent._threads import cancellable, exclusive
from pymc_latent.data.arguments import plain
from pymc_latent.data.notices import warn
from pymc_latent.results.backtest.building import redefined_variable, seasonal_period, sort_arguments
from pymc_latent.results.backtest.naive import choose_lag, read_naive
from pymc_latent.results.backtest.run import BacktestRun
from pymc_latent.results.backtest.windows import Windows
from pymc_latent.results.tables.layout import read_probabilities
from pymc_latent.sampling.batch.many import new_batch, progress_bar, run_batch, sample_many
from pymc_latent.sampling.lengths import require_counts


def backtest(
    build: Callable[..., Any],
    y: Any,
    X: Any = None,
    *,
    start: Any,
    steps: int = 1,
    every: int = 1,
    window: int | None = None,
    refit_every: int = 1,
    levels: Sequence[float] = (0.5, 0.9),
    naive: str | int | None = None,
    exposure: Any = None,
    trials: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to the data up to each of many dates, and score its forecasts of what came next.

    Parameters
    ----------
    build : callable
        Returns a new model for the data up to an origin, as `build(y)`, or `build(y, X=X)` if there are regressors. A
        factory will do, or a `functools.partial` of one. The model must observe `y` untransformed. It receives pandas
        objects if `y` and `X` are pandas objects or have dates.
    y : (n,) or (n, p)
        The series. A missing value gets a forecast and no score.
    X : (n, k) or dict, optional
        Regressors, whose future is taken as known. A dict holds several such inputs, by the keywords of `build`.
    start : int or date
        The number of rows before the first forecast, or the date of that forecast.
    steps, every : int
        The forecast horizon, and the number of rows between successive origins.
    window : int, optional
        The length of a rolling estimation window. By default each fit uses all earlier rows.
    refit_every : int
        The number of origins from one fit to the next. Those between are updated as by `update(refit=False)`: the new
        rows are added to the last fit's, its draws of the parameters are kept, and the states are redrawn.
        Unless `draws` or `target_ess` is given, a model with long paths keeps only some of the draws, and at least 500.
    levels : list of float
        The probabilities of the central intervals.
    naive : {"last", "mean"} or int, optional
        The naive forecast to compare with: the last value, the mean of the past, or the value of this many rows ago.
        By default it is chosen from the first window: the last season's value if the model or the data have a season,
        the mean if the series has little autocorrelation, as returns do, and otherwise the last value.
    exposure, trials : number or (n,), optional
        For counts. `build` receives their past under these keywords, and their future is taken as known.
    **options
        The keywords of `sample_many`, such as `folder`, `client`, `draws` and `random_seed`. Any other goes to `build`.
        One that has a row for each row of `y` is cut to the past as `X` is, and so is such a keyword of a `partial`.

    Returns
    -------
    pandas.DataFrame
        A row for each `origin` (the label of the last row fitted) and `step`, and each `series` if there are several.
        The columns are `observed`, the forecast's `mean`, its `log_score` and `crps`, the probability integral
        transform `pit`, and for a level of 0.9, `lower_90`, `upper_90` and `covered_90`. If the observed value has
        positive probability, as a count or a censoring limit does, `pit` is randomised, and `covered_90` is the
        probability that it falls in the central 90%. The columns of the naive forecast begin with `naive_`, and
        `naive_lag` is 0 for the mean, 1 for the last value, or the length of the season. An origin that fails has no
        rows, and `attrs["errors"]` says why. `attrs["warnings"]` holds each origin's warnings.

    Examples
    --------
    >>> flow = pml.datasets.load("nile")
    >>> table = pml.backtest(pml.models.local_level, flow, start=90, refit_every=10, progressbar=False)
    >>> len(table)
    10
    """
    if pm.Model.get_context(error_if_none=False) is not None:
        raise ValueError("Call `backtest` outside any `with pm.Model()` block: `build` makes its own models.")
    start, steps, every, window, refit_every, naive = plain((start, steps, every, window, refit_every, naive))
    require_counts(steps=steps, every=every, window=1 if window is None else window, refit_every=refit_every)
    levels, lag = read_probabilities(levels, "levels"), read_naive(naive)
    parameters = inspect.signature(sample_many).parameters.values()
    sampling = {p.name: options.pop(p.name, p.default) for p in parameters if p.kind is p.KEYWORD_ONLY}

    with exclusive():
        builder, inputs = sort_arguments(build, y, X, {"exposure": exposure, "trials": trials}, options)
        windows = Windows(y, inputs, start, every, window, refit_every)
        period, reads_labels = seasonal_period(builder, windows[next(iter(windows))])
        if period and reads_labels and windows.may_lack_dates:
            windows.fill_season(period)
        if name := redefined_variable(builder, windows):
            warn(
                f"The distribution of the earlier rows of {name!r} changes as `build` gets more rows, as it does if "
                "regressors are standardised or centred anew. Parameters cannot be kept then, so every origin is "
                "refitted. To keep them, scale by fixed numbers."
            )
            windows.refit_all()
        first = windows.past_values(next(iter(windows)))
        lags = [choose_lag(past, windows.y.rows, period) if lag is None else lag for past in first.T]

    batch = new_batch(builder, windows.refits(), **sampling)
    with progress_bar("Origins", len(windows), sampling["progressbar"]) as advance:
        may_thin = sampling["draws"] is None and sampling["target_ess"] is None
        run = BacktestRun(batch, windows, builder, steps, levels, may_thin, advance)
        run_batch(batch, sampling["client"], sampling["cores"], run.fit_ended)
    with cancellable(lambda: batch.interrupted), exclusive():
        return run.table(lags)
