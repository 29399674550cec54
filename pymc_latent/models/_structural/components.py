"""The trend, cycle and autoregressive components of a structural time series."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.calendar import as_dates
from pymc_latent.distributions.state_equation import stationary_covariance
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import NON_NEGATIVE, POSITIVE, Domain, Prior, parameter
from pymc_latent.models._paths import FirstState, autoregressive_path, first_state, has_zero
from pymc_latent.models._scope import add_dim
from pymc_latent.models._stationarity import stationary_coefficients
from pymc_latent.models._structural.scales import Scales

_BUSINESS_CYCLE = (1.5, 12.0)  # years
_MONTHS = 12
_SHORTEST_CYCLE = 2.0  # rows; a shorter one looks like a longer one
_DAMPING = Domain("between 0 and 1", lambda value: (value >= 0) & (value <= 1))
_CYCLE_DAMPING = Domain("at least 0 and below 1", lambda value: (value >= 0) & (value < 1))
_PERIOD = Domain("at least 2", lambda value: value >= _SHORTEST_CYCLE)


def variance(
    name: str, given: Prior, sd: Any, dims: tuple[str, ...] = (), domain: Domain = NON_NEGATIVE, weight: float = 0.0
) -> Any:
    """Declare a variance parameter, whose square root is by default exponential with mean `sd`.

    With a positive `weight`, the default is an inverse gamma that holds it at `sd` as firmly as that many rows would.
    """

    def held() -> Any:
        return pm.InverseGamma.dist(weight / 2, weight / 2 * np.square(sd))

    return parameter(name, given, held if weight else defaults.shrinking_variance(sd), dims=dims, domain=domain)


def level_alone(level_var: Prior, initial: Prior, scales: Scales, dim: str) -> Any:
    """Declare a random-walk level with no slope, and return it (n,)."""
    noise, start = _level_parameters(level_var, initial, scales)
    if scales.growth.noise is not None:
        return StatePath("level", 1.0, noise * scales.growth.variances(dim), a=start.mean, P=start.covariance, dims=dim)
    return autoregressive_path("level", [1.0], pt.sqrt(noise), start, dim, has_zero("level_var", level_var))


def level_and_slope(
    variances: tuple[Prior, Prior], initial: tuple[Prior, Prior], damped: bool, damping: Prior, scales: Scales, dim: str
) -> Any:
    """Add a local linear trend to the current model, and return its level, of shape (n,).

    The level and the slope form one bivariate latent state path along the time dimension `dim`. `variances` holds the
    user's priors or fixed values for the innovation variances of the level and the slope, and `initial` those for their
    initial values. If `damped`, the slope is an AR(1) whose coefficient has the prior or value `damping`. `scales`
    holds measures of the data's size, which set the default priors.
    """
    (level_var, slope_var), (initial_level, initial_slope) = variances, initial
    # A slope that decays, or that alone moves the level, may need shocks as large as a level's.
    acts_as_level = damped or has_zero("level_var", level_var)
    shock = scales.sole_slope_shock if acts_as_level else scales.slope_shock
    first_sd = scales.slope if slope_var is None and not acts_as_level else scales.vague_slope
    level_var, level = _level_parameters(level_var, initial_level, scales)
    slope_var = variance("slope_var", slope_var, shock, weight=scales.weight)
    slope = first_state("initial_slope", initial_slope, 0, first_sd)
    G: Any = np.array([[1.0, 1.0], [0.0, 1.0]])
    if damped:
        G = [[1.0, 1.0], [0.0, parameter("damping", damping, _towards_one, domain=_DAMPING)]]
    W = pt.stack([level_var, slope_var])
    if scales.growth.noise is not None:
        W = scales.growth.variances(dim)[:, None, None] * (W * np.eye(2))
    trend = StatePath(
        "trend",
        G,
        W,
        a=pt.stack([level.mean, slope.mean]),
        P=pt.stack([level.covariance, slope.covariance]),
        dims=(dim, add_dim("trend_state", pd.Index(["level", "slope"]))),
    )
    pm.Deterministic("slope", trend[:, 1], dims=dim)
    return pm.Deterministic("level", trend[:, 0], dims=dim)


def _level_parameters(level_var: Prior, initial: Prior, scales: Scales) -> tuple[Any, FirstState]:
    noise = variance("level_var", level_var, scales.level_shock, weight=scales.weight)
    return noise, first_state("initial_level", initial, scales.centre, scales.level)


_towards_one = partial(pm.Beta.dist, 4.0, 1.5)


def cycle_prior(cycle: Any, period: Prior, rows: pd.Index) -> Prior:
    """Return the prior or fixed value of the period of a structural model's stochastic cycle.

    `cycle` and `period` are the user's keywords `cycle` and `cycle_period`. If `period` is given, it is the result.
    Otherwise a number in `cycle` fixes the period, and a pair of bounds gives a log-uniform prior between them. With
    `cycle=True`, the bounds are chosen from the data's time index `rows`.
    """
    if not isinstance(cycle, bool | np.bool_) and period is not None:
        raise ValueError("Both `cycle` and `cycle_period` describe the period. With `cycle_period`, pass cycle=True.")
    if period is not None or (isinstance(cycle, Real) and not isinstance(cycle, bool)):
        return cycle if period is None else period
    bounds = _usual_periods(rows) if isinstance(cycle, bool | np.bool_) else cycle
    numbers = np.shape(bounds) == (2,) and all(isinstance(bound, Real) for bound in bounds)
    if not numbers or not _SHORTEST_CYCLE <= bounds[0] < bounds[1] < np.inf:
        raise ValueError(
            f"cycle must be True, a period, or the shortest and the longest period in rows, from 2 up; not {cycle!r}."
        )
    return pt.exp(pm.Uniform.dist(*np.log(np.array(bounds, dtype=float))))


def _usual_periods(rows: pd.Index) -> tuple[float, float]:
    """Return default lower and upper bounds on the period of a stochastic cycle, in time steps.

    `rows` is the data's time index. For monthly to annual data the bounds are 1.5 and 12 years, as for a business
    cycle. Otherwise they are 2 time steps and half the length of the series.
    """
    dates = as_dates(rows)
    if dates is not None and len(dates) > 1:
        per_year = round(pd.Timedelta(days=365.25) / (dates[1:] - dates[:-1]).median())
        if 1 <= per_year <= _MONTHS:
            return max(_BUSINESS_CYCLE[0] * per_year, _SHORTEST_CYCLE), _BUSINESS_CYCLE[1] * per_year
    return _SHORTEST_CYCLE, max(len(rows) / 2, 2 * _SHORTEST_CYCLE)


def stochastic_cycle(period: Prior, damping: Prior, cycle_var: Prior, scales: Scales, dim: str) -> Any:
    """Declare a stationary stochastic cycle (Harvey 1989), and return it (n,).

    At each step a pair of states is rotated by 2π / period and multiplied by the damping factor.
    """
    angle = 2 * np.pi / parameter("cycle_period", period, None, domain=_PERIOD)
    rho = parameter("cycle_damping", damping, _towards_one, domain=_CYCLE_DAMPING)
    noise = variance("cycle_var", cycle_var, scales.noise, domain=POSITIVE)
    cosine, sine = rho * pt.cos(angle), rho * pt.sin(angle)
    dims = (dim, add_dim("cycle_state", 2))
    states = StatePath("cycle_states", [[cosine, sine], [-sine, cosine]], noise, P=noise / (1 - rho**2), dims=dims)
    return pm.Deterministic("cycle", states[:, 0], dims=dim)


def remainder(order: int, rho: Prior, ar_var: Prior, scales: Scales, dim: str) -> Any:
    """Declare a stationary AR(`order`) component that starts from its stationary distribution, and return it (n,)."""
    lag = add_dim("lag", pd.RangeIndex(1, order + 1))
    rho = stationary_coefficients("rho", rho, defaults.normal(0, defaults.LAG_SCALE), lag)
    noise = variance("ar_var", ar_var, scales.noise, domain=POSITIVE)
    if order == 1:
        first = pm.Normal.dist(0, pt.sqrt(noise / (1 - rho[0] ** 2)))
    else:
        companion = pt.concatenate([rho[None], np.eye(order - 1, order)])
        unit = stationary_covariance(companion, pt.as_tensor(np.diag(np.eye(order)[0])), order)
        first = pm.MvNormal.dist(np.zeros(order), noise * unit)
    return pm.AR("ar", rho, sigma=pt.sqrt(noise), init_dist=first, ar_order=order, dims=dim)
