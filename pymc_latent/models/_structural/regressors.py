"""The regression in a structural model: static, with a spike-and-slab prior, or drifting."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import Prior, parameter
from pymc_latent.models._paths import first_state
from pymc_latent.models._scope import add_dim
from pymc_latent.models._structural.components import variance
from pymc_latent.models._structural.scales import Scales

_EXPECTED_SIZE = 3


def inclusion_prior(select: Any, X: Table) -> Array | None:
    """Return each regressor's prior inclusion probability (k,), or None if `select` asks for no variable selection."""
    k, labels = X.values.shape[1], X.column_labels
    if select is None or (isinstance(select, bool | np.bool_) and not select):
        return None
    if not k:
        raise ValueError("select was given, but there is no X to select from.")
    usual = min(_EXPECTED_SIZE / k, 0.5)
    if isinstance(select, bool | np.bool_):
        return np.full(k, usual)
    if isinstance(select, Real):
        if not 0 < float(select) <= k:
            raise ValueError(f"select is the expected number of regressors, above 0 and at most {k}; not {select}.")
        return np.full(k, float(select) / k)
    if isinstance(select, dict | pd.Series):
        if unknown := [label for label in dict(select) if label not in labels]:
            raise ValueError(f"select has {unknown[0]!r}, which is not among the columns of X, {labels.tolist()}.")
        select = [dict(select).get(label, usual) for label in labels]
    given = None if np.asarray(select).dtype.kind not in "biuf" else np.asarray(select, dtype=float)
    if given is None or given.shape != (k,) or not ((given >= 0) & (given <= 1)).all():
        raise ValueError(
            f"select must be True, an expected number of regressors, a probability for each of the {k}, or a "
            f"dict of probabilities by column; not {select!r}."
        )
    return given


def selected(X: Table, slab: Prior, inclusion: Array, widths: Array) -> Any:
    """Declare regression coefficients with a spike-and-slab prior, and return X beta.

    The default slab is a tenth as wide as the usual prior, since a vague one would exclude every regressor (Lindley
    1957).
    """
    dims = (add_dim("regressor", X.column_labels),)
    included = pm.Bernoulli("included", inclusion, dims=dims)
    slab = parameter("beta_slab", slab, defaults.normal(0, widths / defaults.WIDTH), dims=dims)
    return pt.dot(X.values, pm.Deterministic("beta", included * slab, dims=dims))


def drifting(X: Table, beta_var: Prior, initial: Prior, widths: Array, scales: Scales, dim: str) -> Any:
    """Add random-walk regression coefficients `beta` to the model, and return the regression term X[t] beta[t].

    The walks are independent. `beta_var` and `initial` are the user's priors or fixed values for their innovation
    variances and their first values. The result has one entry for each time t.
    """
    dims = (add_dim("regressor", X.column_labels),)
    scale = scales.level_shock / defaults.by_column(defaults.size, X.values)
    noise = variance("beta_var", beta_var, scale, dims)
    start = first_state("initial_beta", initial, 0, widths, dims)
    G = np.eye(len(widths))
    beta = StatePath("beta", G, noise * G, a=start.mean, P=start.covariance, dims=(dim, *dims))
    return (X.values * beta).sum(axis=1)
