"""Factor stochastic volatility (Pitt and Shephard 1999; Aguilar and West 2000)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.data.reading import read_observations
from pymc_latent.data.table import Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._many.dynamic_factor import declare_loadings
from pymc_latent.models._many.series import check_distinct
from pymc_latent.models._parameters import Prior, optional
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import add_dim, factory_scope, record
from pymc_latent.models._volatility import log_variances, warn_of_prices


@entry_point
def factor_volatility(
    y: Any,
    factors: int = 1,
    *,
    intercept: Prior = False,
    loadings: Prior = None,
    mu: Prior = None,
    phi: Prior = None,
    sigma: Prior = None,
    factor_phi: Prior = None,
    factor_sigma: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a factor stochastic volatility model, whose covariance matrix varies over time.

    y[t] ~ N(loadings factor[t], diag(exp(h[:, t]))) and factor[t] ~ N(0, diag(exp(factor_h[:, t]))).
    Each log-variance is an AR(1), as in `stochastic_volatility`, and those of the factors have mean zero. The loadings
    are lower triangular with a positive diagonal, so put first the series that should define each factor.

    Parameters
    ----------
    y : (n, m)
        Returns, as columns.
    factors : int
        The number of factors, below m.
    intercept
        Left out by default. `True` or `None` adds an intercept for each series, with the default prior.
    loadings
        As in `dynamic_factor`.
    mu, phi, sigma, factor_phi, factor_sigma
        Priors or fixed values, for each series and for each factor.
    name : str, optional
        A prefix for the variables.
    """
    k, y = read_count(factors, "factors", 1), read_observations(y, several=True)
    if (m := y.values[0].size) <= k:
        raise ValueError(f"y must have at least {k + 1} columns for {k} factor(s), but it has {m}.")
    check_distinct(y)
    warn_of_prices(_first_positive(y), centred=intercept is False)
    sizes = defaults.by_column(defaults.size if intercept is False else defaults.spread, y.values)
    with factory_scope(name) as model:
        time, series = add_dim("time", y.rows), add_dim("series", y.column_labels)
        factor = add_dim("factor_name", k)
        default = defaults.normal(defaults.by_column(defaults.centre, y.values), defaults.WIDTH * sizes)
        intercept = optional("intercept", intercept, default, dims=(series,))
        loadings = declare_loadings(loadings, sizes, (series, factor))
        factor_h = log_variances("factor_", None, None, factor_phi, factor_sigma, (factor, time))
        h = log_variances("", 2 * np.log(sizes), mu, phi, sigma, (series, time))
        common = pm.Normal("factor", 0, pt.exp(factor_h / 2), dims=(time, factor))
        pm.Normal("y", total(intercept, common @ loadings.T), pt.exp(h / 2), observed=y.values, dims=(time, series))
        record("factor_volatility", time, y, factors=k)
    return model


def _first_positive(y: Table) -> Any:
    """Return the first column of `y` whose observed values are all positive, or column 0 if there is none.

    The caller examines this column, to warn if the user seems to have passed prices where returns are expected.
    """
    return y.values[:, (~(y.values <= 0).any(axis=0)).argmax()]
