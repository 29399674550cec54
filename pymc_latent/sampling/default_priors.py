"""Warn when the posterior of a variance is determined by its default prior rather than by the data.

The model constructors of `pml.models` give a variance v the default prior InverseGamma(1, b), under which b / v is a
standard exponential. The prior is judged to determine v if two things hold. First, the data have pushed v down to small
values that the prior all but excludes, so that b / v is large. Second, the posterior of v is sensitive to b. That is
measured by the elasticity d E[log v] / d log b = cov(log v, -b / v), which is 0 where the data determine v and 1 where
the prior does.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.notices import warn

_RECORDS = "_latent_default_variances"
_FAR_TAIL = 8.0  # a mean of b / v that the prior exceeds once in 3,000; on the library's data sets it stays below 4
_ELASTICITY = 1 / 3
_FEWEST_DRAWS = 20


@dataclass(frozen=True, eq=False)
class _Default:
    variable: str
    keyword: str
    scale: np.ndarray


def note_default_variance(model: Any, name: str, keyword: str, scale: Any) -> None:
    """Record on the model that the variance `name` has the default prior InverseGamma(1, scale).

    After sampling, `check_default_variances` uses the record to warn if that prior dominates the data. `keyword` is the
    argument of the model's constructor through which the user could have given another prior.
    """
    default = _Default(model.name_for(name), keyword, np.asarray(scale))
    setattr(model.root, _RECORDS, (*getattr(model.root, _RECORDS, ()), default))


def check_default_variances(posterior: xr.Dataset, model: Any) -> None:
    """Warn of each variance whose posterior is set by the library's default prior rather than by the data."""
    for default in getattr(model.root, _RECORDS, ()):
        if default.variable not in posterior:
            continue
        variance = posterior[default.variable].to_numpy()
        variance = variance.reshape(variance.shape[0] * variance.shape[1], -1)
        if len(variance) < _FEWEST_DRAWS:
            continue
        depth = default.scale.ravel() / variance
        elasticity = -np.mean((depth - depth.mean(axis=0)) * np.log(variance), axis=0)
        decided = (depth.mean(axis=0) > _FAR_TAIL) & (elasticity > _ELASTICITY)
        if decided.any():
            entries = f" (entries {np.flatnonzero(decided).tolist()})" if decided.size > 1 else ""
            value = np.median(variance[:, decided])
            warn(
                f"The default prior decides {default.variable!r}{entries}: it holds the variance near {value:.2g}, "
                f"and the data favour less. Pass `{default.keyword}=` a prior that allows smaller values, such as "
                f"`pm.HalfNormal.dist({value:.2g})`, or its known value."
            )
