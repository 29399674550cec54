"""`pml.nowcast`, the distribution of a series' next unpublished values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc.util import get_random_generator
from scipy import optimize, special

from pymc_latent.data.arguments import entry_point, read_horizon
from pymc_latent.graph.expression import Floats
from pymc_latent.results.linear.equations import NotLinear
from pymc_latent.results.nowcasting.edge import RaggedEdge
from pymc_latent.results.nowcasting.equations import GaussianEquations
from pymc_latent.results.nowcasting.moments import WantedValues
from pymc_latent.results.nowcasting.published import Unpublished, find_target
from pymc_latent.results.nowcasting.symbolic_data import SymbolicData
from pymc_latent.results.tables.layout import percent, read_probabilities
from pymc_latent.results.tables.summary import forecast_summary

_PRECISION = 1e-10  # of a quantile, in standard deviations


@entry_point
def nowcast(
    idata: Any,
    series: Any,
    ahead: int = 1,
    probs: Sequence[float] = (0.5, 0.9),
    *,
    model: Any = None,
    X: Any = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Predict the next unpublished periods of one series, from all that the other series have published.

    The periods follow the series' last published value. They may lie within the rows of the data, or beyond them.

    In a linear model with normal errors, the states are integrated out at each draw of the parameters, so the result
    has no simulation noise. In any other model it summarises the draws of the missing values, and a forecast.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pml.update`, or one that was read from a file.
    series : str or int
        The name of a column of the data, or of an observed variable that has one series.
    ahead : int
        The number of periods. They are those of the series' `aggregate`. A series without one, whose values all lie a
        multiple of k rows apart, has periods of k rows.
    probs : list of float
        The probabilities of the central intervals.
    model : pm.Model, optional
        The model that was sampled. By default the enclosing model, or else a factory's, from `idata`.
    X : array, data frame or dict, optional
        The regressors of the rows beyond the data, as in `forecast`. Rows that are not needed are ignored.
    random_seed : optional
        The seed of the forecast, if the model is not linear with normal errors.

    Returns
    -------
    pandas.DataFrame
        A row for each period, with the columns of `forecast_summary`. Aggregated quarters and years are labelled by a
        `Period`, and any other period by its last row.

    Examples
    --------
    >>> growth = 100 * np.log(pml.datasets.load("us_macro")[["realcons", "realinv", "realgdp"]]).diff().dropna()
    >>> growth.iloc[-1, -1] = np.nan
    >>> idata = pml.sample(model=pml.models.var(growth), progressbar=False)
    >>> pml.nowcast(idata, "realgdp").index[0] == growth.index[-1]
    True
    """
    ahead, probs = read_horizon(ahead, "ahead", 1), read_probabilities(probs, "probs")
    edge = RaggedEdge(idata, model, get_random_generator(random_seed, copy=False))
    target = find_target(edge.tables, series, ahead)
    edge.reach([(target.source, target.rows)], X)
    try:
        table = _mixture_summary(*_moments(edge, target), probs)
    except NotLinear:
        table = forecast_summary(xr.Dataset({"y": (("draw", "time"), _draws(edge, target))}), probs=probs)
    return table.set_axis(target.labels)


def _moments(edge: RaggedEdge, target: Unpublished) -> tuple[Floats, Floats]:
    """Return the mean and the variance (draws, periods) of the target, given each draw of the parameters."""
    equations, none = GaussianEquations(edge.dynamics, edge.groups, SymbolicData(edge.dynamics)), edge.future.graph([])
    wanted = edge.cells(equations.translator, target.source, target.rows, np.full(target.rows.size, target.column))
    batches = WantedValues(edge.future, equations.system(wanted, none, none)).moments(np.zeros(0))
    means, variances = zip(*((each.mean, each.covariance.diagonal(0, 1, 2).copy()) for each in batches), strict=True)
    return np.concatenate(means), np.concatenate(variances).clip(0)


def _draws(edge: RaggedEdge, target: Unpublished) -> Floats:
    """Return a draw (draws, periods) of the target for each posterior draw."""
    future, source = edge.future, target.source
    if (target.rows < len(source.table)).any() and not edge.dynamics.equations:
        future.use_stored(source.tensor)
    draws = future.values(edge.cells(future.now, source, target.rows, np.full(target.rows.size, target.column)))
    if np.isnan(draws).all(axis=0).any():
        raise ValueError(f"The posterior has no draws of the missing values of {source.name!r}.")
    return draws


def _mixture_summary(means: Floats, variances: Floats, probs: Sequence[float]) -> pd.DataFrame:
    """Summarise equal mixtures of normals with these `means` and `variances` (components, periods)."""
    levels = {"median": 0.5}
    for prob in probs:
        levels |= {f"lower_{percent(prob)}": (1 - prob) / 2, f"upper_{percent(prob)}": (1 + prob) / 2}
    table = {"mean": means.mean(axis=0), "sd": np.sqrt(variances.mean(axis=0) + means.var(axis=0))}
    for name, level in levels.items():
        table[name] = np.array([_quantile(*each, level) for each in zip(means.T, np.sqrt(variances.T), strict=True)])
    return pd.DataFrame(table)


def _quantile(means: Floats, sds: Floats, level: float) -> float:
    """Return a quantile of an equal mixture of normals, which lies between those of its components."""
    own = means + sds * special.ndtri(level)
    if not sds.all():
        return float(np.quantile(own, level))

    def excess(value: float) -> float:
        return float(special.ndtr((value - means) / sds).mean() - level)

    margin = np.median(sds)
    return float(optimize.brentq(excess, own.min() - margin, own.max() + margin, xtol=_PRECISION * margin))
