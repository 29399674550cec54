"""The linear predictor `intercept + X beta`, and a check that flat priors on it give a proper posterior."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regression import least_widths
from pymc_latent.models._parameters import POSITIVE, Prior, optional, parameter, refuse_unused
from pymc_latent.models._scope import add_dim
from pymc_latent.reading.refusals import improper, why_improper


def linear_predictor(X: Table, intercept: Prior, beta: Prior, *, response: Array, centre: float, spread: float) -> Any:
    """Declare `intercept` and `beta`, and return the linear predictor intercept + X beta.

    `centre` and `spread` are the mean and standard deviation of the response, which scale the default priors. These are
    widened where a least-squares fit to `response` (n,) needs larger coefficients.
    """
    if intercept is False:
        spread = float(np.hypot(centre, spread))
    least = least_widths(response, X.values, intercept=intercept is not False)
    intercept_scale, beta_scales = defaults.coefficient_scales(X.values, spread, least)
    terms = [optional("intercept", intercept, defaults.normal(centre, intercept_scale))]
    if X.values.shape[1]:
        terms.append(regression_term(X, beta, beta_scales))
    else:
        refuse_unused("without X", beta=beta)
    return total(*terms)


def regression_term(X: Table, beta: Prior, widths: Array) -> Any:
    """Declare the regression coefficients `beta`, with default prior sds `widths` (k,), and return X beta."""
    dims = (add_dim("regressor", X.column_labels),)
    return pt.dot(X.values, parameter("beta", beta, defaults.normal(0, widths), dims=dims))


def error_sd(sigma2: Prior, estimate: float) -> TensorVariable:
    """Declare the error variance `sigma2`, whose default prior is scaled by `estimate`, and return its square root."""
    return pt.sqrt(parameter("sigma2", sigma2, defaults.variance(estimate / 2), domain=POSITIVE))


def total(*terms: Any) -> TensorVariable:
    """Return the sum of the terms that are not None, or zero if there are none."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else pt.constant(0.0, dtype="float64")


def check_proper(
    y: Array, sides: Array | None = None, *, intercept: Prior = False, **terms: tuple[Prior, Array]
) -> None:
    """Raise a ValueError if flat priors on regression coefficients would make the posterior improper.

    That happens with collinear columns, or with separation in binary or censored data. `terms` maps the name of each
    coefficient vector to its prior and its design matrix, of shape (n, k). `sides` says what each observation reveals
    about its latent response: 1 for a lower bound, -1 for an upper bound, and 0 for the exact value.
    """
    terms = {"intercept": (intercept, np.ones((len(y), 1)))} | terms
    flat = {name: columns[:, _flat(prior, columns.shape[1])] for name, (prior, columns) in terms.items()}
    names = " and ".join(name for name, columns in flat.items() if columns.shape[1])
    if not names:
        return
    design = np.column_stack(list(flat.values()))
    seen = ~np.isnan(y) & ~np.isnan(design).any(axis=1)
    design = design[seen] / defaults.by_column(defaults.size, design)
    if cause := why_improper(design, None if sides is None else sides[seen]):
        raise ValueError(improper(names, cause))


def _flat(prior: Prior, k: int) -> list[bool]:
    entries = prior if isinstance(prior, list | tuple) and len(prior) == k else [prior] * k
    return [isinstance(getattr(getattr(entry, "owner", None), "op", None), pm.Flat) for entry in entries]
