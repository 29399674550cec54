"""The factories of structural time series models: `structural` and `local_level`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_latent.data.arguments import check_choice, entry_point, read_count
from pymc_latent.data.reading import read_beside, read_regression
from pymc_latent.data.table import Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import NON_NEGATIVE, Prior, parameter, refuse_unused
from pymc_latent.models._paths import check_noise, noise_count
from pymc_latent.models._predictor import check_proper, regression_term, total
from pymc_latent.models._scope import Keyword, StatedPriors, add_dim, factory_scope, record
from pymc_latent.models._sizes import check_fixed_seasons, check_remainder
from pymc_latent.models._structural import components, regressors
from pymc_latent.models._structural.growth import Growth
from pymc_latent.models._structural.jumps import warn_of_jump
from pymc_latent.models._structural.log_scales import count_scales, lognormal_scales
from pymc_latent.models._structural.noiseless import find_noiseless
from pymc_latent.models._structural.observations import (
    LOGNORMAL,
    NEGATIVE_BINOMIAL,
    NORMAL,
    SIZES,
    STUDENT_T,
    Observations,
    read_family,
)
from pymc_latent.models._structural.scales import Scales, measure
from pymc_latent.models._structural.seasons import (
    Season,
    calendar_period,
    declare_seasons,
    read_seasons,
    warn_of_long_seasons,
)
from pymc_latent.storing.calls import decided

_COUNT_SPREAD = 0.3  # a floor on the sd of log rates or log odds, which rare events underestimate


@entry_point
def local_level(
    y: Any,
    *,
    obs_var: Prior = None,
    level_var: Prior = None,
    initial_level: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a local level model: y[t] ~ N(level[t], obs_var), level[t] ~ N(level[t-1], level_var).

    Parameters
    ----------
    y : (n,)
        The series.
    obs_var, level_var, initial_level
        Priors or fixed values. Either variance may be fixed at zero.
    name : str, optional
        A prefix for the variables.
    """
    priors = {"obs_var": obs_var, "level_var": level_var, "initial_level": initial_level}
    return structural(y, slope=False, growth=False, name=name, **priors)


@entry_point
def structural(
    y: Any,
    slope: bool = True,
    seasonal: Any = None,
    X: Any = None,
    *,
    harmonics: Any = None,
    cycle: Any = False,
    ar: int = 0,
    damped: bool = False,
    family: str = "normal",
    trials: Any = None,
    exposure: Any = None,
    closures: bool = True,
    growth: bool = True,
    select: Any = False,
    time_varying: bool = False,
    obs_var: Prior = None,
    nu: Prior = None,
    alpha: Prior = None,
    level_var: Prior = None,
    slope_var: Prior = None,
    damping: Prior = None,
    seasonal_var: Prior = None,
    cycle_period: Prior = None,
    cycle_damping: Prior = None,
    cycle_var: Prior = None,
    rho: Prior = None,
    ar_var: Prior = None,
    beta: Prior = None,
    beta_var: Prior = None,
    initial_level: Prior = None,
    initial_slope: Prior = None,
    initial_seasonal: Prior = None,
    initial_beta: Prior = None,
    name: str | None = None,
) -> pm.Model:
    """Build a structural time series model, a sum of trend, seasonal, cycle, autoregressive and regression components.

    y[t] is centred on level[t] + seasonal[t] + cycle[t] + ar[t] + regression[t]. For counts, that sum is the log rate
    or the log odds. At each step the level changes by the previous slope plus a shock, and the slope is a random walk.

    Parameters
    ----------
    y : (n,)
        The series.
    slope, damped : bool
        Whether the level has a slope, and whether the slope is multiplied by `damping` at each step.
    seasonal : number or list, optional
        The period of each season, in rows. A date that is absent from the data's calendar is a missing row.
        With a list, each season is named by its period, as in `seasonal_7`, and the variable `seasonal` is their sum.
    harmonics : int or list, optional
        For each season, the number of sine and cosine pairs, or None for dummy effects whose sum over a period is a
        zero-mean shock.
    X : (n, k), optional
        Regressors, such as holidays, without a column of ones.
    cycle : bool, number or (shortest, longest)
        Whether there is a stochastic cycle. A number fixes its period, and a pair bounds it, in rows.
    ar : int
        The order of a stationary autoregressive remainder, with coefficients `rho`.
    family : {"normal", "lognormal", "t", "poisson", "negative_binomial", "binomial"}
        The distribution of y. The Student-t has `nu` degrees of freedom, and the negative binomial the shape `alpha`.
        With "lognormal", the components and `obs_var` describe log y, while `y` and its forecasts keep their units.
    trials, exposure : number or (n,)
        The number of binomial trials, and the multiplier of a Poisson or negative binomial mean. By default 1.
    closures : bool
        Whether to look for rows that are zero because of a closure, such as Sundays, nights or holidays. They are left
        out of the fit, and forecast as zero where they follow a schedule or a column of X.
    growth : bool
        Whether to test for noise that grows over time, and for seasons that are proportional to the level, and to model
        what is found. The variances are then those at the last observation. It applies to the normal family with
        default variances and `initial_seasonal`, and without `cycle`, `ar` or `time_varying`.
    select : bool, number, (k,) or dict
        Select regressors with a spike-and-slab prior. The variable `included` says which are in the model, and the
        keyword `beta` gives the slab. A number is the expected count of regressors; True expects three, or half of them
        if that is fewer. An array gives each regressor's prior probability, and a dict gives it for named columns.
    time_varying : bool
        Whether `beta` is a path of k random walks, with variances `beta_var` and start `initial_beta`.
    obs_var, level_var, slope_var, seasonal_var, beta_var
        Priors or fixed values. A variance of zero makes its component deterministic. For a list of seasons,
        `seasonal_var` may be a list too.
    nu, alpha, damping, cycle_period, cycle_damping, cycle_var, rho, ar_var, beta
        Priors or fixed values.
    initial_level, initial_slope, initial_seasonal, initial_beta
        Priors or values of the initial states. `initial_seasonal` applies to each seasonal effect or harmonic state.
    name : str, optional
        A prefix for the variables.
    """
    flags = {"slope": slope, "damped": damped, "time_varying": time_varying, "closures": closures, "growth": growth}
    for keyword, flag in flags.items():
        check_choice(flag, keyword, True, False)
    family = read_family(family)
    order = read_count(0 if ar is None else int(ar) if isinstance(ar, bool) else ar, "ar", 0)
    cyclic = cycle is not None and (not isinstance(cycle, bool | np.bool_) or bool(cycle))
    seasons = read_seasons(seasonal, harmonics, seasonal_var)
    observations, X = read_series(y, X, calendar_period(seasons), family, trials=trials, exposure=exposure)
    observations = observations.with_closures(X, [season.period for season in seasons], closures)
    y, k, inclusion = observations.y, X.values.shape[1], regressors.inclusion_prior(select, X)
    check_remainder(order, len(y))
    check_fixed_seasons(sum(season.size for season in seasons if season.fixed), len(y))

    for has, reason, keywords in (
        (slope, "a slope", {"slope_var": slope_var, "initial_slope": initial_slope, "damped": damped or None}),
        (damped, "damped=True", {"damping": damping}),
        (
            seasons,
            "`seasonal`",
            {"seasonal_var": seasonal_var, "initial_seasonal": initial_seasonal, "harmonics": harmonics},
        ),
        (cyclic, "`cycle`", {"cycle_period": cycle_period, "cycle_damping": cycle_damping, "cycle_var": cycle_var}),
        (order, "`ar`", {"rho": rho, "ar_var": ar_var}),
        (k, "X", {"beta": beta, "time_varying": time_varying or None}),
        (time_varying, "time_varying=True", {"beta_var": beta_var, "initial_beta": initial_beta}),
        (not observations.are_counts, "a normal, lognormal or Student-t family", {"obs_var": obs_var}),
        (family == STUDENT_T, "family='t'", {"nu": nu}),
        (family == NEGATIVE_BINOMIAL, "family='negative_binomial'", {"alpha": alpha}),
    ):
        if not has:
            refuse_unused(f"without {reason}", **keywords)
    if time_varying:
        refuse_unused("with time_varying=True; its start is `initial_beta`", beta=beta)
        refuse_unused("with time_varying=True", select=inclusion)
    shocks = noise_count("level_var", level_var, 1) + slope * noise_count("slope_var", slope_var, 1) + cyclic + order
    shocks += sum(not season.fixed for season in seasons) + time_varying * noise_count("beta_var", beta_var, k)
    check_noise(1, noise_count("obs_var", obs_var, 1), shocks)
    if initial_seasonal is None:
        warn_of_long_seasons(seasons, y.values)
    check_proper(y.values, initial_level=(initial_level, np.ones((len(y), 1))), beta=(beta, X.values))

    noises = [obs_var, level_var, slope_var, seasonal_var, cycle_var, ar_var, beta_var]
    if not observations.are_counts and (exact := find_noiseless(observations.linked, X.values, slope, seasons, noises)):
        obs_var, level_var, slope_var, seasonal_var, cycle_var, ar_var = map(exact.variance, noises[:-1])
        beta_var = exact.variance(beta_var, defaults.by_column(defaults.size, X.values)) if k else None
        initial_slope, initial_seasonal = exact.start(initial_slope), exact.start(initial_seasonal)
    if obs_var is None and level_var is None and family != STUDENT_T and not observations.are_counts:
        warn_of_jump(y, observations.linked, X.values, seasons)

    if found := observations.closures:
        found.report(y)
        seasons = [replace(season, closed=found.phases(season.period)) for season in seasons]
    has_remainder = bool(cyclic or order or time_varying)
    has_defaults = all(prior is None for prior in (obs_var, level_var, slope_var, seasonal_var, initial_seasonal))
    may_grow = growth and family == NORMAL and has_defaults and not has_remainder
    scales, widths = scales_of(observations, X, seasons, slope, may_grow)
    widths = found.narrowed(widths) if found else widths
    if observations.are_counts:
        scales = count_scales(scales, observations, X, seasons, slope, absorbed=has_remainder)
    elif family == LOGNORMAL:
        scales = lognormal_scales(scales, observations, X, seasons, slope)
    with factory_scope(name) as model:
        scales = replace(scales, growth=Growth(*decided("growth", (scales.growth.noise, scales.growth.amplitude))))
        dim, noise = add_dim("time", y.rows), None
        if family == STUDENT_T:  # its likelihood has a pole at zero if many values are tied
            default = defaults.variance(defaults.OBSERVATION_SHARE * scales.step)
            noise = parameter("obs_var", obs_var, default, domain=NON_NEGATIVE)
        elif not observations.are_counts:
            noise = components.variance("obs_var", obs_var, scales.noise)
            noise = noise if scales.growth.noise is None else noise * scales.growth.variances(dim)
        if slope:
            variances, initial = (level_var, slope_var), (initial_level, initial_slope)
            terms = [components.level_and_slope(variances, initial, damped, damping, scales, dim)]
        else:
            terms = [components.level_alone(level_var, initial_level, scales, dim)]
        if seasons:
            terms.append(declare_seasons(seasons, np.ndim(seasonal) > 0, seasonal_var, initial_seasonal, scales, dim))
        if cyclic:
            period = components.cycle_prior(cycle, cycle_period, y.rows)
            terms.append(components.stochastic_cycle(period, cycle_damping, cycle_var, scales, dim))
        if order:
            terms.append(components.remainder(order, rho, ar_var, scales, dim))
        if k:
            if time_varying:
                regression = regressors.drifting(X, beta_var, initial_beta, widths, scales, dim)
            elif inclusion is not None:
                regression = regressors.selected(X, beta, inclusion, widths)
            else:
                regression = regression_term(X, beta, widths)
            terms.append(pm.Deterministic("regression", regression, dims=dim))
        observations.declare(total(*terms), noise, nu, alpha, dim)
        priors = StatedPriors(
            intercept=initial_level,
            initial_slope=initial_slope if slope else False,
            initial_seasonal=initial_seasonal,
            seasons=seasons,
            regressors=Keyword("initial_beta", initial_beta) if time_varying else Keyword("beta", beta),
            inclusion=inclusion,
            obs_var=False if observations.are_counts else obs_var,
        )
        positive = "`family='lognormal'`, or a family for counts"
        record("structural", dim, y, X, period=calendar_period(seasons), priors=priors, positive_option=positive)
    return model


def read_series(y: Any, X: Any, period: float | None, family: str, **sizes: Any) -> tuple[Observations, Table]:
    """Read a structural model's observations and regressors, adding a missing observation for each absent date.

    `period` is the seasonal period, from which the expected dates are inferred: a period of 5, for example, implies
    weekdays only. `sizes` holds the user's binomial `trials` and count `exposure`.
    """
    size = sizes.pop(SIZES.get(family, ""), None)
    refuse_unused(f"with family={family!r}", **sizes)
    series, regressors = read_regression(y, X, ordered=True, period=period)
    size = np.ones(()) if size is None else read_beside(y, size, SIZES[family], series.rows)
    return Observations(family, series, size), regressors


def scales_of(
    observations: Observations, X: Table, seasons: list[Season], slope: bool, may_grow: bool = False
) -> tuple[Scales, Any]:
    """Return the data summaries that scale a structural model's default priors, and the regression's prior sds (k,)."""
    y = observations.linked
    spread = max(defaults.spread(y), _COUNT_SPREAD if observations.are_counts else 0.0)
    level, widths = defaults.coefficient_scales(X.values, spread)
    return measure(y, X.values, seasons, slope, spread, level, may_grow), widths
