"""Warn when a parameter's posterior is determined by its default prior rather than by the data.

Each default prior of `pml.models` that has a scale charges a parameter a *penalty* T, which is minus the exponent of
its density: b / v for a variance v under InverseGamma(a, b), (v / b)^a under Weibull(a, b), or z² / 2 under a normal.
Under the prior, T has a gamma distribution with rate 1. The prior is judged to determine the parameter if two things
hold. First, the data have pushed T up to values that the prior all but excludes. Second, the posterior is sensitive to
the prior's scale. That is measured by the elasticity cov(T, log T), which is 0 where the data determine the parameter
and 1 where the prior does.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import gammainccinv

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array
from pymc_latent.distributions.wishart import InverseWishart

_RECORDS = "_latent_default_priors"
_FAR_TAIL = np.exp(-8.0)  # the prior's chance of a penalty above the posterior's mean penalty: one in 3,000
_ELASTICITY = 1 / 3
_SHIFT = 2.0
_FEWEST_DRAWS = 20
_INVOLVED = 0.3  # the least weight, relative to the largest, with which a series is named as part of a combination
_KEYWORDS = {"loadings_diagonal": "loadings", "loadings_lower": "loadings", "U_upper": "U"}


@dataclass(frozen=True, eq=False)
class _Default:
    variable: str
    keyword: str
    judge: Callable[[Array], tuple[Any, str]]  # of draws (draws, ...): the decided entries, and advice


def note_default(model: Any, name: str, keyword: str, prior: Any) -> None:
    """Record on the model that the parameter `name` has the default prior `prior()`.

    After sampling, `check_default_priors` uses the record to warn if that prior dominates the data. `keyword` is the
    argument of the model's constructor through which the user could have given another prior. Only a `partial` of a
    family that has a scale is recorded.
    """
    if judge := _JUDGES.get(getattr(prior, "func", None)):
        arguments = inspect.signature(prior.func).bind(*prior.args, **prior.keywords).arguments
        numbers = {key: np.asarray(value) for key, value in arguments.items() if not hasattr(value, "owner")}
        if len(numbers) == len(arguments) and set(numbers) <= set(inspect.signature(judge).parameters):
            default = _Default(model.name_for(name), _KEYWORDS.get(keyword, keyword), partial(judge, **numbers))
            setattr(model.root, _RECORDS, (*getattr(model.root, _RECORDS, ()), default))


def check_default_priors(posterior: xr.Dataset, model: Any) -> None:
    """Warn of each parameter whose posterior is set by the library's default prior rather than by the data."""
    for default in getattr(model.root, _RECORDS, ()):
        if default.variable not in posterior:
            continue
        draws = posterior[default.variable].to_numpy()
        draws = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
        if len(draws) < _FEWEST_DRAWS or not draws.size or not np.isfinite(draws).all():
            continue
        decided, advice = default.judge(draws)
        if decided.any():
            places = np.flatnonzero(decided) if decided.ndim < 2 else np.argwhere(decided)
            entries = f" (entries {places.tolist()})" if decided.size > 1 else ""
            warn(f"The default prior decides {default.variable!r}{entries}: {advice.format(default.keyword)}")


def _decided(penalty: Array, shape: Any, least_elasticity: Any = _ELASTICITY) -> Any:
    """Return which entries the prior decides, given draws of their penalties, which are Gamma(shape, 1) a priori."""
    mean = penalty.mean(axis=0)
    elasticity = np.mean((penalty - mean) * np.log(np.maximum(penalty, np.finfo(float).tiny)), axis=0)
    return np.asarray((mean > gammainccinv(shape, _FAR_TAIL)) & (elasticity > least_elasticity))


def _judge_inverse_gamma(draws: Array, alpha: Array, beta: Array) -> tuple[Any, str]:
    decided = _decided(beta / draws, alpha)
    value = np.median(draws[:, decided]) if decided.any() else np.nan
    return decided, (
        f"it holds the variance near {value:.2g}, and the data favour less. Pass `{{}}=` a prior that allows smaller "
        f"values, such as `pm.HalfNormal.dist({value:.2g})`, or its known value."
    )


def _judge_inverse_wishart(draws: Array, nu: Array, Psi: Array) -> tuple[Any, str]:
    """Judge the variance of each combination of the series that is a principal axis, relative to the prior's scale."""
    whiten = np.linalg.inv(np.linalg.cholesky(Psi))
    weights = np.linalg.eigh(whiten @ draws.mean(axis=0) @ whiten.T)[1].T @ whiten  # (combinations, series)
    decided = _decided(0.5 / ((weights @ draws) * weights).sum(axis=-1), (nu - len(Psi) + 1) / 2)
    sizes = abs(weights[decided]) * np.sqrt(Psi.diagonal())
    return (sizes > _INVOLVED * sizes.max(axis=1, keepdims=True)).any(axis=0), (
        "the data favour less variance in a combination of these series. Drop a series that the others determine, or "
        "pass `{}=` a prior with a smaller scale."
    )


_WIDER = "the data favour values far out in its tail. Pass `{}=` a wider prior."


def _judge_normal(draws: Array, sigma: Array, mu: Any = 0.0) -> tuple[Any, str]:
    return _decided(((draws - mu) / sigma) ** 2 / 2, 0.5), _WIDER


def _judge_gamma(draws: Array, alpha: Array, beta: Array) -> tuple[Any, str]:
    return _decided(beta * draws, alpha), _WIDER


def _judge_weibull(draws: Array, alpha: Array, beta: Array) -> tuple[Any, str]:
    """Judge a variance x, whose penalty (x / beta)^alpha is Exp(1) a priori.

    If the data favour f times the posterior's x, the elasticity is alpha / (alpha + f / (f - 1)). That stays below
    1/3 for alpha = 1/2, however large f is. So the threshold is set at f = 3/2, as it is for an inverse gamma.
    These priors are meant to shrink, so they must also have moved log x by `_SHIFT` of its posterior standard
    deviations. The square of that distance is about the elasticity times the penalty.
    """
    penalty = (draws / beta) ** alpha
    least = np.maximum(alpha / (alpha + 1 / _ELASTICITY), _SHIFT**2 / np.maximum(penalty.mean(axis=0), 1))
    decided = _decided(penalty, 1.0, least)
    value = np.median(draws[:, decided], axis=0).max() if decided.any() else np.nan
    return decided, (
        f"it holds the variance near {value:.2g}, and the data favour more. Pass `{{}}=` a prior that allows larger "
        f"values, such as `pm.Weibull.dist({alpha:g}, {value:.2g})`, or its known value."
    )


_JUDGES: dict[Any, Any] = {
    pm.InverseGamma.dist: _judge_inverse_gamma,
    InverseWishart.dist: _judge_inverse_wishart,
    pm.Normal.dist: _judge_normal,
    pm.HalfNormal.dist: _judge_normal,
    pm.Gamma.dist: _judge_gamma,
    pm.Weibull.dist: _judge_weibull,
}
