"""A table of a forecast's mean, spread and intervals: `pml.forecast_summary`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import entry_point
from pymc_latent.results.tables.layout import Predicted, percent, read_probabilities, tabulate


@entry_point
def forecast_summary(result: Any, var_name: str = "y", probs: Sequence[float] = (0.5, 0.9)) -> pd.DataFrame:
    """Summarise a forecast as a table of its mean, standard deviation, median and central intervals.

    Parameters
    ----------
    result
        What `forecast` returned, for one fit or for a batch.
    var_name : str
        Any variable of its `predictions`. A factory's prefix, as in "oil::y", is needed only if there are several.
    probs : list of float
        The probabilities of the central intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each time, and for each series if the variable has several. The times are periods, or in a time zone,
        if the data's are. The columns are `mean`, `sd`, `median`, and for a probability of 0.9, `lower_90` and
        `upper_90`. The quantiles of counts are counts. For a batch, the index begins with the name of each fit, and
        `attrs["errors"]` says why any has no rows.

    Examples
    --------
    >>> gas = pml.datasets.load("uk_gas")
    >>> idata = pml.sample(model=pml.models.structural(gas, seasonal=4), progressbar=False)
    >>> table = pml.forecast_summary(pml.forecast(idata, 8), probs=[0.8])
    >>> list(table.columns)
    ['mean', 'sd', 'median', 'lower_80', 'upper_80']
    """
    quantiles = {"median": 0.5}
    for prob in read_probabilities(probs, "probs"):
        quantiles |= {f"lower_{percent(prob)}": (1 - prob) / 2, f"upper_{percent(prob)}": (1 + prob) / 2}

    def summarise(predicted: Predicted) -> pd.DataFrame:
        draws = predicted.draws
        # Between two counts, or next to an overflow, there is no value to interpolate.
        is_discrete = (draws == np.round(draws)).all() or np.isinf(draws).any()
        values = np.quantile(draws, list(quantiles.values()), 0, method="inverted_cdf" if is_discrete else "linear")
        with np.errstate(over="ignore", invalid="ignore"):
            moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
        return predicted.table(moments | dict(zip(quantiles, values, strict=True)))

    return tabulate(result, var_name, summarise)
