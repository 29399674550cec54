"""Regressions and autoregressions whose parameters follow a Markov chain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import read_regression
from pymc_latent.data.table import Array
from pymc_latent.distributions.ascending import Ascending
from pymc_latent.distributions.markov_chain import MarkovChain
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.regimes import fit_regimes
from pymc_latent.models._estimates.regression import least_widths, reduction, residual_variance
from pymc_latent.models._estimates.spikes import warn_of_spikes, without_spikes
from pymc_latent.models._lags import LaggedSeries
from pymc_latent.models._parameters import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Domain,
    Prior,
    check_errors,
    fixed_value,
    is_dist,
    parameter,
    refuse_unused,
)
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import Keyword, StatedPriors, add_column_dim, add_dim, factory_scope, record
from pymc_latent.models._sizes import check_regimes
from pymc_latent.storing.calls import decided

_STAY, _LEAVE = 8.0, 2.0  # Dirichlet counts for a row of the transition matrix: on the diagonal, and off it in total
_ORDERS = ("sigma2", "intercept", "rho", "beta")  # the parameters that may order the regimes, by preference
_APART = 4.0  # regimes that differ by this many standard errors keep their order throughout the posterior
_NOISE_SLACK = 4.0  # the factor by which the pooled variance may exceed a regime's, and still scale its prior
_ROWS = Domain(
    "rows of probabilities that sum to one",
    lambda P: NON_NEGATIVE.contains(P) & np.isclose(P.sum(-1, keepdims=True), 1),
)


@entry_point
def markov_switching(
    y: Any,
    regimes: int = 2,
    order: int = 0,
    X: Any = None,
    switching: Sequence[str] = ("intercept", "sigma2"),
    *,
    errors: Literal["normal", "t"] = "normal",
    order_by: str | bool | None = None,
    transition: Prior = None,
    intercept: Prior = None,
    rho: Prior = None,
    beta: Prior = None,
    sigma2: Prior = None,
    nu: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a Markov-switching regression or autoregression.

    y[t] ~ N(intercept[s] + rho[s] · (y[t-1], ..., y[t-p]) + X[t] beta[s], sigma2[s]), where s is `regime[t]`, a
    Markov chain whose first state is uniformly distributed.

    Parameters
    ----------
    y : (n,)
        The series. Its first `order` values are taken as given.
    regimes : int
        The number of regimes, k. With one, nothing switches, which is the baseline for `log_evidence`.
    order : int
        The number of lags, p.
    X : (n, m), optional
        The regressors, without a column of ones.
    switching : names among "intercept", "rho", "beta" and "sigma2"
        The parameters that have a value for each regime, along their first dimension `state`.
    errors : {"normal", "t"}
        Student-t errors have the squared scale `sigma2`, and `nu` degrees of freedom in every regime. An outlier then
        needs no regime of its own.
    order_by : {"sigma2", "intercept", "rho", "beta", False}, optional
        The parameter that is constrained to ascend over the regimes, to prevent label switching. By default it is the
        first of these that clearly tells the regimes apart in a rough fit, or else the one that does so best. Of `rho`
        or `beta`, the coefficient that differs most ascends. There is no default constraint if the priors differ
        between regimes.
    transition, intercept, rho, beta, sigma2, nu
        Priors or fixed values. `transition` (k, k) has by default Dirichlet rows with 8 counts on staying and 2 on
        leaving. `intercept=False` leaves the intercept out.
    name : str, optional
        A prefix for the variables.
    """
    k, order = read_count(regimes, "regimes", 1), read_count(order, "order", 0)
    check_errors(errors, nu=nu)
    y, X = read_regression(y, X, ordered=True)
    series = LaggedSeries(y, order)
    check_regimes(k, len(series.y))
    given = {"intercept": None if intercept is True else intercept, "rho": rho, "beta": beta, "sigma2": sigma2}
    rows = X.values[series.start :]
    present = {"intercept": intercept is not False, "rho": order > 0, "beta": rows.shape[1] > 0, "sigma2": True}
    refuse_unused("without lags", rho=None if order else rho)
    refuse_unused("without X", beta=None if present["beta"] else beta)
    switching = _read_switching(switching, present)
    if order:
        warn_of_spikes(y, X.values)
    typical = without_spikes(y, X.values) if errors == "t" else y  # the data that scale the default priors
    typical_series = LaggedSeries(typical, order)
    responses, lagged = typical_series.y.values, typical_series.data(order)
    columns = {"intercept": np.ones((len(rows), int(present["intercept"]))), "rho": lagged, "beta": rows}
    noise, contrasts = _rough_fit(responses, columns, switching, k, robust=errors == "t")
    ordered, exchangeable = _read_order(order_by, {key: given[key] for key in switching}, transition, k, contrasts)
    centre, spread = defaults.centre(typical.values), defaults.spread(typical.values)
    least = least_widths(responses, np.hstack([lagged, rows]), intercept=present["intercept"])[order:]
    intercept_scale, beta_scales = defaults.coefficient_scales(rows, spread, 2 * least)
    with factory_scope(name) as model:
        ordered = decided("order_by", ordered)
        lags, state = series.declare(typical), add_dim("state", k)
        P = _transition(transition, k, (state, add_column_dim(state)))
        regime = MarkovChain("regime", P, dims=series.dim, shape=len(series.y))

        def in_regime(key: str, default: Any, *dims: str, domain: Domain = REAL) -> Any:
            """Declare the parameter `key`. If it switches, return its value in the regime of each time."""
            if key not in switching:
                return parameter(key, given[key], default, dims=dims, domain=domain)
            over, contrast = None, contrasts[key]
            if key == ordered:
                contrast = replace(contrast, column=decided("order_column", contrast.column))
                width = beta_scales[contrast.column] / defaults.WIDTH if key == "beta" else 1.0 if dims else spread
                over = contrast.transform(width, k, is_matrix=bool(dims), has_default_prior=given[key] is None)
            return parameter(key, given[key], default, dims=(state, *dims), domain=domain, ordered=over)[regime]

        terms = []
        if present["intercept"]:
            # An empty regime's intercept is drawn from this prior, so the prior is narrower than in `regression`.
            scale = np.hypot(intercept_scale / defaults.WIDTH * 2, centre * bool(order))
            terms.append(in_regime("intercept", defaults.normal(0 if order else centre, scale)))
        if order:
            lag = add_dim("lag", pd.RangeIndex(1, order + 1))
            terms.append((lags * in_regime("rho", defaults.normal(0, 1), lag)).sum(axis=1))
        if present["beta"]:
            default = defaults.normal(0, beta_scales / defaults.WIDTH * 2)
            terms.append(
                (pt.as_tensor(rows) * in_regime("beta", default, add_dim("regressor", X.column_labels))).sum(axis=1)
            )
        variance = in_regime("sigma2", partial(pm.InverseGamma.dist, alpha=2.0, beta=noise / 2), domain=POSITIVE)
        mean = total(*terms) + pt.zeros(len(series.y))
        if errors == "t":
            nu = parameter("nu", nu, defaults.DEGREES_OF_FREEDOM, domain=POSITIVE)
            series.observe(pm.StudentT, mean, pt.sqrt(variance), nu=nu)
        else:
            series.observe(pm.Normal, mean, pt.sqrt(variance))
        priors = StatedPriors(
            intercept,
            regressors=Keyword("beta", beta),
            lags=Keyword("rho", rho),
            order=Keyword("order", order),
            switching=[Keyword(key, given[key]) for key in switching],
        )
        record("markov_switching", series.dim, y, X, priors=priors, exchangeable=ordered if exchangeable else None)
    return model


def _read_switching(switching: Any, present: dict[str, bool]) -> tuple[str, ...]:
    names = (switching,) if isinstance(switching, str) else tuple(switching)
    for name in names:
        check_choice(name, "Each of switching", *present)
    if absent := [name for name in names if not present[name] and name != "intercept"]:
        without = "X" if absent[0] == "beta" else "lags"
        raise ValueError(f"switching has {absent[0]!r}, but the model has no such parameter without {without}.")
    if not (names := tuple(name for name in names if present[name])):
        raise ValueError("switching must name at least one of the model's parameters.")
    return names


@dataclass(frozen=True, eq=False)
class _Contrast:
    """The entry of a parameter that best tells the regimes apart in a rough fit."""

    separation: float = 0.0  # the least difference between two regimes, in standard errors
    column: int = 0
    values: Array | None = None  # (k,), ascending, and in logs for a variance

    def transform(self, width: float, k: int, *, is_matrix: bool, has_default_prior: bool) -> Ascending:
        """Return the transform that orders the parameter, whose starting values span about `width`.

        Under an order, an idle regime cannot pass its neighbour to reach rows that need it. So more than two regimes
        start at the rough fit, if that is clear.
        """
        start = self.values if k > 2 and self.separation >= _APART and has_default_prior else None
        return Ascending(width / k, self.column if is_matrix else None, start)


def _rough_fit(
    y: Array, columns: dict[str, Array], switching: tuple[str, ...], k: int, *, robust: bool
) -> tuple[float, dict[str, _Contrast]]:
    """Return the variance that scales the prior of `sigma2`, and how each switching parameter would order the regimes.

    `columns` holds the regressors of each parameter of the mean.
    """
    owners = np.repeat(list(columns), [block.shape[1] for block in columns.values()])
    design = np.hstack(list(columns.values()))
    pooled = residual_variance(y, design[:, owners != "intercept"])
    fit = fit_regimes(y, design, np.isin(owners, switching), k, variances="sigma2" in switching, robust=robust)
    if fit is None:
        return pooled, dict.fromkeys(switching, _Contrast())
    contrasts = {}
    for key in switching:
        own = np.append(owners, "sigma2") == key
        column = int(fit.separations[own].argmax())
        contrasts[key] = _Contrast(fit.separations[own][column], column, np.sort(fit.values[:, own][:, column]))
    return pooled * reduction(fit.least_variance / pooled, _NOISE_SLACK), contrasts


def _read_order(
    order_by: Any, priors: dict[str, Prior], transition: Prior, k: int, contrasts: dict[str, _Contrast]
) -> tuple[str | None, bool]:
    """Choose the parameter that is constrained to ascend over the regimes, to prevent label switching.

    Return its name, or None, and whether it has the same prior in every regime, so that all orderings are equally
    likely a priori.
    """
    check_choice(False if order_by is None else order_by, "order_by", *_ORDERS, False)

    def alike(key: str) -> bool:
        return priors[key] is None or (is_dist(priors[key]) and priors[key].ndim <= (key in ("rho", "beta")))

    if order_by is None and all(map(alike, priors)) and (transition is None or is_dist(transition)):
        candidates = [key for key in _ORDERS if key in priors]
        order_by = max(candidates, key=lambda key: min(contrasts[key].separation, _APART), default=None)
    if not order_by or k == 1:
        return None, False
    if order_by not in priors or not (priors[order_by] is None or is_dist(priors[order_by])):
        raise ValueError(
            f"order_by={order_by!r} needs that parameter to switch, with None or a `.dist()` as its prior."
        )
    return order_by, alike(order_by)


def _transition(given: Prior, k: int, dims: tuple[str, str]) -> Any:
    if k == 1:
        refuse_unused("with one regime", transition=None if np.all(fixed_value("transition", given) == 1) else given)
        return parameter("transition", 1.0, None, dims=dims)
    counts = np.where(np.eye(k, dtype=bool), _STAY, _LEAVE / (k - 1))
    return parameter("transition", given, partial(pm.Dirichlet.dist, a=counts), dims=dims, domain=_ROWS)
