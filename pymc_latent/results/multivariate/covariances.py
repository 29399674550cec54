"""Time-varying covariances and correlations of multivariate volatility models: `pml.covariances`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent._compat import to_groups
from pymc_latent.data.arguments import entry_point, require_memory
from pymc_latent.data.labels import storable
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.results.linear.equations import LinearEquation, NotLinear, linear_equations, read_by
from pymc_latent.results.linear.noise import Noise
from pymc_latent.results.linear.series import joined_labels
from pymc_latent.results.linear.system import StackedSystem
from pymc_latent.results.multivariate.description import SeriesDescription, refusing
from pymc_latent.results.rebuilding import model_of
from pymc_latent.results.selection import DRAWS, fitted_rows, matching_posterior, rows_at
from pymc_latent.terms.families import Family

_COPIES = 3  # this many copies of the covariances are in memory at once


@entry_point
def covariances(
    idata: Any,
    *,
    model: Any = None,
    name: str | None = None,
    group: str = "posterior",
    time: Any = None,
    series: Any = None,
) -> xr.Dataset:
    """Return the covariance and correlation matrices of several series at each time, for a model with volatility.

    The model is a `factor_volatility`, a `var` with volatility, or a linear model written by hand. The covariances are
    those of a time's observations, given the earlier ones and the latent paths, such as the log-variances.

    Parameters
    ----------
    idata
        The result of sampling, or of `forecast`.
    model : pm.Model, optional
        By default the enclosing model, or else the factory's model that the result records.
    name : str, optional
        The factory's `name`, where the model holds several, or the name of one observed variable.
    group : {"posterior", "predictions"}
        Use "predictions" for the covariances of a forecast.
    time, series : label, list or slice, optional
        The times and the series to keep. By default all, which can take much memory.

    Returns
    -------
    xarray.Dataset
        `covariance` and `correlation` (chain, draw, time, series, series_column). For a VAR they are those of the
        errors.

    Examples
    --------
    >>> growth = np.log(pml.datasets.load("us_macro")[["realgdp", "realcons"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth, volatility=True), random_seed=1, progressbar=False)
    >>> pml.covariances(idata, time="2008")["correlation"].shape[2:]
    (4, 2, 2)
    """
    model = model_of(idata, model).root
    posterior = matching_posterior(idata, model)
    with refusing("covariances"):
        description = SeriesDescription(posterior, model, name, 1, dynamic=False)
        equations, first = _error_equations(description), description.series[0]
        noises = [description.fitted_noise(each) for each in equations]
        if not any(noise.varies for noise in noises):
            raise ValueError(
                f"{first.name!r} has no volatility. The constant covariance of a `var` is `cov` in the posterior."
            )
        source, dim, stored = posterior, first.dim or "time", pd.Index(storable(first.rows))
        if group == "posterior":
            rows = np.arange(-len(stored), 0) if time is None else fitted_rows(first.rows, time)
        else:
            if group not in (groups := to_groups(idata)):
                raise ValueError(f"The result has no group {group!r}. Pass the result of `pml.forecast`.")
            source = groups[group]
            posterior, paths = _draws_behind(source, posterior)
            dim = _time_dim(description, equations, source)
            stored = source.get_index(dim)
            rows = np.arange(len(stored))[slice(None) if time is None else rows_at(stored, first.rows, time)].ravel()
            description = SeriesDescription(posterior, model, name, len(stored), dynamic=False, paths=paths)
            equations = _error_equations(description)
            noises = [each.noise for each in equations]
            _record_forecasts(description, equations, source, paths)
        labels = joined_labels(description.series).to_flat_index()
        chosen = _chosen_series(labels, series)
        floats = _COPIES * description.future.count * rows.size * chosen.size**2
        require_memory(floats, "The covariances", "Choose some by `time` or `series`.")
        covariance = _covariances(description, equations, [noise.at(rows) for noise in noises], chosen)
    # The rows of a forecast run over its paths, then its chains, and then its draws.
    by_path = covariance.reshape(-1, *(posterior.sizes[axis] for axis in DRAWS), *covariance.shape[1:])
    covariance = by_path.swapaxes(0, 1).reshape(posterior.sizes["chain"], -1, *covariance.shape[1:])
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    dims = (*DRAWS, dim, "series", "series_column")
    coords = {axis: source[axis].to_numpy() for axis in DRAWS} | {dim: stored[rows].to_numpy()}
    return xr.Dataset(
        {"covariance": (dims, covariance), "correlation": (dims, covariance / sd[..., None] / sd[..., None, :])},
        coords | dict.fromkeys(dims[-2:], labels[chosen].to_numpy()),
    )


def _error_equations(description: SeriesDescription) -> list[LinearEquation]:
    """Return the equations of the series, and of the latent variables in their means that are independent over time."""
    dynamics = description.dynamics
    for each in (each for each in description.series if each.equation.spec is None):
        raise NotLinear(f"{each.name!r} is a `KalmanLikelihood`, which has no volatility of its own")
    for each in (each for each in description.series if each.equation.family is Family.LOG_NORMAL):
        raise NotLinear(f"{each.name!r} is log-normal. Model its logarithm instead")
    for leverage in dynamics.leverages:
        raise NotLinear(f"the errors are correlated with the shocks of {leverage.path.variable.name!r}")
    among = [equation for equation in dynamics.equations if equation.spec is not None]
    among = [equation for equation in among if equation.variable not in dynamics.paths]
    return linear_equations(description.future, [each.equation for each in description.series], among)


def _chosen_series(labels: pd.Index, series: Any) -> Ids:
    chosen = np.arange(len(labels))
    if isinstance(series, slice):
        chosen = chosen[labels.slice_indexer(series.start, series.stop, series.step)]
    elif series is not None:
        chosen = labels.get_indexer(np.atleast_1d(series))
    if (chosen < 0).any() or np.unique(chosen).size < chosen.size:
        raise ValueError(f"`series` must be among {labels.tolist()}, each once, not {series!r}.")
    return chosen


def _draws_behind(predictions: xr.Dataset, posterior: xr.Dataset) -> tuple[xr.Dataset, int]:
    """Return the posterior draws from which `predictions` were made, and the number of paths for each."""
    labels = predictions["posterior_draw" if "posterior_draw" in predictions.coords else "draw"].to_numpy()
    paths = labels.size // posterior.sizes["draw"]
    if np.array_equal(labels, np.tile(posterior["draw"], paths)):
        return posterior, paths
    if not np.isin(labels, posterior["draw"]).all():
        raise ValueError("The posterior lacks some of the draws from which the predictions were made.")
    return posterior.sel(draw=labels), 1


def _noise_nodes(equations: list[LinearEquation]) -> Expr:
    return equations[0].mean.graph.join(part for each in equations for part in each.noise.parts.values())


def _time_dim(description: SeriesDescription, equations: list[LinearEquation], predictions: xr.Dataset) -> str:
    """Return the time dimension of a forecast, after checking that it holds all on which the variances depend."""
    dynamics, nodes = description.dynamics, _noise_nodes(equations)
    if description.reads_inputs(nodes):
        raise NotLinear("the variances depend on data whose future a forecast does not store")
    drivers = read_by(nodes, dynamics.equations)
    for name in (each.variable.name for each in drivers if each.variable.name not in predictions):
        raise ValueError(f"The result lacks {name!r}. Forecast again, with that among the `var_names`.")
    first = [*drivers, description.series[0].equation][0]
    return dynamics.dims(first.variable)[first.axis]


def _record_forecasts(
    description: SeriesDescription, equations: list[LinearEquation], predictions: xr.Dataset, paths: int
) -> None:
    """Give the variables on which the variances depend their values in a forecast with this many `paths`."""
    for each in read_by(_noise_nodes(equations), description.dynamics.equations):
        draws = predictions[each.variable.name].transpose(*DRAWS, *description.dynamics.dims(each.variable)).to_numpy()
        description.future.record(each.ahead, draws.reshape(len(draws), paths, -1).swapaxes(0, 1))


def _covariances(
    description: SeriesDescription, equations: list[LinearEquation], noises: list[Noise], chosen: Ids
) -> Floats:
    """Return the covariances (draws, times, chosen, chosen) that the `noises` of the `equations` give the series."""
    future = description.future
    system = StackedSystem(future, equations, 1)
    if description.reads_inputs(system.coefficients) or read_by(system.coefficients, description.dynamics.equations):
        raise NotLinear("the loadings of the series on their shocks vary over time")
    places = {each.source: own[0] for each, own in system.positions.items()}
    weights = np.zeros((future.count, system.unknowns.size, chosen.size))
    weights[:, np.concatenate([places[each.equation] for each in description.series])[chosen], range(chosen.size)] = 1
    for draws, solver in system.solvers(chosen.size):
        solver.trace_back(weights[draws])
    total: Any = 0.0
    for equation, noise in zip(equations, noises, strict=True):
        own = weights[:, places[equation.source]].reshape(future.count, 1, noise.vectors, -1, chosen.size)
        if not (used := np.flatnonzero(own.any(axis=(0, 1, 3, 4)))).size:
            continue
        if (errors := noise.of_vectors(used).evaluate(future).with_unit_variance()) is None:
            raise NotLinear(f"the Student-t errors of {equation.name!r} have no variance at some draws")
        effects = errors.effects(own[:, :, used])  # (draws, times, vectors, shocks, chosen)
        effects = effects.reshape(*effects.shape[:2], -1, chosen.size)
        total = total + effects.mT @ effects
    return total
