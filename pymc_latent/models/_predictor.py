"""The mean `intercept + X beta`, and the check that flat priors leave its posterior proper."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import Prior, optional, parameter, refuse_unused
from pymc_latent.models._scope import add_dim
from pymc_latent.reading.propriety import improper, why_improper


def linear_predictor(X: Table, intercept: Prior, beta: Prior, *, centre: float, spread: float) -> Any:
    """Declare `intercept` and `beta` for a response of this centre and spread, and return the mean."""
    if intercept is False:
        spread = float(np.hypot(centre, spread))
    intercept_scale, beta_scales = defaults.coefficient_scales(X.values, spread)
    terms = [optional("intercept", intercept, defaults.normal(centre, intercept_scale))]
    if X.values.shape[1]:
        dims = (add_dim("regressor", X.column_labels),)
        terms.append(pt.dot(X.values, parameter("beta", beta, defaults.normal(0, beta_scales), dims=dims)))
    else:
        refuse_unused("without X", beta=beta)
    return total(*terms)


def total(*terms: Any) -> TensorVariable:
    """The sum of the terms that are not None."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else pt.constant(0.0, dtype="float64")


def check_proper(y: Array, sides: Array | None = None, **terms: tuple[Prior, Array]) -> None:
    """Refuse flat priors on coefficients that the data do not pin down in every direction.

    Each term is a prior and its columns (n, k). A row of `y` whose entry in `sides` is 1 or -1 only bounds
    its mean from below or from above, as a censored or binary observation does.
    """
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
