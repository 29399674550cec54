"""The value at risk and expected shortfall of a forecast of returns: `pml.value_at_risk`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import check_choice, entry_point
from pymc_latent.data.containers import read_array
from pymc_latent.data.labels import are_positions
from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.results.forecast.batch import is_batch
from pymc_latent.results.tables.layout import Predicted, tabulate

# With m draws in the tail, a normal's 99% value at risk has a relative standard error of 0.16 / sqrt(m).
_FEWEST_IN_TAIL, _AMPLE_IN_TAIL = 100, 1000
_DIGITS = 6  # a count of draws is rounded to these, since 0.99 * 2000 need not be 1980 in floating point


@entry_point
def value_at_risk(
    result: Any, level: float = 0.99, weights: Any = None, cumulative: bool = False, *, var_name: str = "y"
) -> pd.DataFrame:
    """Compute the value at risk and the expected shortfall of a forecast of returns, as positive losses.

    The value at risk is the smallest loss that is exceeded with a probability of at most 1 - `level`. The expected
    shortfall is the mean of the worst 1 - `level` of the outcomes, which for discrete draws include a part of those at
    the value at risk. A warning is given if fewer than 100 draws lie in that tail.

    Parameters
    ----------
    result
        What `forecast` returned, for one fit or for a batch. Its `paths` sets the number of draws.
    level : float
        The confidence level, from 0.5 up.
    weights : dict, pandas.Series or (p,), optional
        The holdings of a portfolio, whose return is the weighted sum of the series. They are matched by label if they
        have labels, and a series that they leave out is not held. They need not sum to one, and a short position is
        negative. For one series, a number is the size of the position.
    cumulative : bool
        Whether each row is for the sum of the returns up to that time, as for log returns over a holding period.
    var_name : str
        The variable of `predictions` that holds the returns.

    Returns
    -------
    pandas.DataFrame
        The columns `var` and `expected_shortfall`, in the units of the returns. There is a row for each time, and
        without `weights`, for each series. For a batch, the index begins with the name of each fit.

    Examples
    --------
    >>> returns = np.random.default_rng(0).standard_t(5, size=500)
    >>> idata = pml.sample(model=pml.models.stochastic_volatility(returns), progressbar=False)
    >>> risk = pml.value_at_risk(pml.forecast(idata, 10, paths=25), cumulative=True)
    >>> list(risk.columns)
    ['var', 'expected_shortfall']
    """
    if not isinstance(level, float) or not 0.5 <= level < 1:
        raise ValueError(f"`level` must be a confidence level from 0.5 to under 1, such as 0.99, not {level!r}.")
    check_choice(cumulative, "cumulative", True, False)
    counts = []

    def summarise(returns: Predicted) -> pd.DataFrame:
        if weights is not None:
            if len(returns.labels) == 1 and is_batch(result) and np.ndim(_labelled(weights)):
                raise ValueError(
                    "`weights` cannot join the series of a batch, whose forecasts know nothing of their correlation. "
                    "Fit them in one model, such as `models.factor_volatility`."
                )
            returns = _portfolio(returns, weights)
        counts.append(len(returns.draws))
        losses = 0.0 - (returns.draws.cumsum(axis=1) if cumulative else returns.draws)
        return returns.table(_tail_measures(losses, level))

    table = tabulate(result, var_name, summarise)
    if (in_tail := round(min(counts) * (1 - level), _DIGITS)) < _FEWEST_IN_TAIL:
        warn(
            f"Only {in_tail:.3g} of the {min(counts):,} draws lie beyond the {100 * level:g}% level, so the risk has a "
            f"Monte Carlo error of several percent or more. Forecast with `paths={math.ceil(_AMPLE_IN_TAIL / in_tail)}`"
            ", or with that many times the `paths` that you gave."
        )
    return table


def _tail_measures(losses: Floats, level: float) -> dict[str, Floats]:
    """Return the value at risk and expected shortfall of `losses` (draws, ...), which may have point masses."""
    rank = math.ceil(round(len(losses) * level, _DIGITS)) - 1
    quantile = np.where(np.isnan(losses).any(axis=0), np.nan, np.partition(losses, rank, axis=0)[rank])
    excess = np.subtract(losses, quantile, out=np.zeros(losses.shape), where=losses > quantile)
    return {"var": quantile, "expected_shortfall": quantile + excess.mean(axis=0) / (1 - level)}


def _portfolio(returns: Predicted, weights: Any) -> Predicted:
    """Return the draws (draws, time) of the weighted sum of the series."""
    time, *others = returns.labels
    if len(others) > 1:
        raise ValueError(f"`weights` needs one dimension of series, not {[labels.name for labels in others]}.")
    holdings = _holdings(_labelled(weights), others[0] if others else None)
    held = np.flatnonzero(holdings)
    return Predicted(np.atleast_3d(returns.draws)[..., held] @ holdings[held], [time])


def _labelled(weights: Any) -> Any:
    """Convert weights that have labels, as a dict or a `DataArray` does, to a pandas Series."""
    if isinstance(weights, pd.DataFrame):
        return weights.squeeze(axis=1 if weights.shape[1] == 1 else 0)
    if hasattr(weights, "dims") and weights.ndim == 1:
        return weights.to_series()
    return pd.Series(dict(weights), dtype=object) if isinstance(weights, Mapping) else weights


def _holdings(weights: Any, series: pd.Index | None) -> Floats:
    """Return a weight for each of the `series`, in their order. None stands for a single series without a label."""
    values, count = np.atleast_1d(read_array(weights, "`weights`")), 1 if series is None else len(series)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("`weights` must be finite numbers, one for each series.")
    if series is not None and isinstance(weights, pd.Series):
        # A result stores labels that are not numbers as text.
        places = series.map(str).get_indexer(pd.Index([str(label) for label in weights.index]))
        if (places >= 0).all():
            return np.bincount(places, values, count).astype(float)
        if not (are_positions(weights.index) and len(values) == count):
            unknown = weights.index[places < 0].tolist()[0]
            raise ValueError(f"`weights` has {unknown!r}, which is not among the series {series.tolist()}.")
    if len(values) != count:
        raise ValueError(f"`weights` has {len(values)} value(s), but the forecast has {count} series.")
    return values
