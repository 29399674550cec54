"""Factor stochastic volatility (Pitt and Shephard 1999; Aguilar and West 2000)."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import entry_point, read_count
from pymc_latent.data.reading import read_observations
from pymc_latent.data.table import Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.spikes import without_spikes
from pymc_latent.models._many.dynamic_factor import declare_loadings
from pymc_latent.models._many.series import check_distinct
from pymc_latent.models._many.zeros import without_zeros
from pymc_latent.models._parameters import Prior, check_errors, optional
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import add_dim, factory_scope, record
from pymc_latent.models._volatility import degrees_of_freedom, log_variances, student_scale, warn_of_prices


@entry_point
def factor_volatility(
    y: Any,
    factors: int = 1,
    *,
    errors: Literal["normal", "t"] = "normal",
    intercept: Prior = False,
    loadings: Prior = None,
    mu: Prior = None,
    phi: Prior = None,
    sigma: Prior = None,
    nu: Prior = None,
    factor_phi: Prior = None,
    factor_sigma: Prior = None,
    factor_nu: Prior = None,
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
    errors : {"normal", "t"}
        With "t", each series' own error is a Student-t with `nu` degrees of freedom, and each factor one with
        `factor_nu`, so a crash that the series share is an outlier of a factor. exp(h) and exp(factor_h) are still the
        variances.
    intercept
        Left out by default. `True` or `None` adds an intercept for each series, with the default prior.
    loadings
        As in `dynamic_factor`.
    mu, phi, sigma, nu, factor_phi, factor_sigma, factor_nu
        Priors or fixed values, for each series and for each factor.
    name : str, optional
        A prefix for the variables.
    """
    check_errors(errors, nu=nu, factor_nu=factor_nu)
    k, y = read_count(factors, "factors", 1), read_observations(y, several=True)
    if (m := y.values[0].size) <= k:
        raise ValueError(f"y must have at least {k + 1} columns for {k} factor(s), but it has {m}.")
    check_distinct(y)
    warn_of_prices(_first_positive(y), centred=intercept is False)
    y = without_zeros(y)
    typical = (without_spikes(y) if errors == "t" else y).values  # the data that scale the default priors
    sizes = defaults.by_column(defaults.size if intercept is False else defaults.spread, typical)
    with factory_scope(name) as model:
        time, series = add_dim("time", y.rows), add_dim("series", y.column_labels)
        factor = add_dim("factor_name", k)
        default = defaults.normal(defaults.by_column(defaults.centre, typical), defaults.WIDTH * sizes)
        intercept = optional("intercept", intercept, default, dims=(series,))
        # The factors share each series' variance. A wider prior would enlarge all of a factor's loadings at once, and
        # its log-variance would make up for that by staying below zero, which needs `factor_phi` near one.
        loadings = declare_loadings(loadings, sizes / np.sqrt(k), (series, factor))
        factor_h = log_variances("factor_", None, None, factor_phi, factor_sigma, (factor, time))
        h = log_variances("", 2 * np.log(sizes), mu, phi, sigma, (series, time))
        if errors == "t":
            factor_nu = degrees_of_freedom("factor_nu", factor_nu, (factor,))
            nu = degrees_of_freedom("nu", nu, (series,))
        common = _volatile("factor", 0, factor_h, factor_nu, dims=(time, factor))
        _volatile("y", total(intercept, common @ loadings.T), h, nu, observed=y.values, dims=(time, series))
        record("factor_volatility", time, y)
    return model


def _volatile(name: str, mean: Any, h: Any, nu: Any, **keywords: Any) -> Any:
    """Declare a variable with the log-variance `h`. It is normal if `nu` is None, and otherwise a Student-t."""
    if nu is None:
        return pm.Normal(name, mean, pt.exp(h / 2), **keywords)
    return pm.StudentT(name, nu, mu=mean, sigma=student_scale(pt.exp(h / 2), nu), **keywords)


def _first_positive(y: Table) -> Any:
    """Return the first column of `y` whose observed values are all positive, or column 0 if there is none.

    The caller examines this column, to warn if the user seems to have passed prices where returns are expected.
    """
    return y.values[:, (~(y.values <= 0).any(axis=0)).argmax()]
