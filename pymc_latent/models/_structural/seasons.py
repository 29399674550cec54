"""Seasonal components in dummy or trigonometric form: a state path if stochastic, and a regression if fixed."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag

from pymc_latent import limits
from pymc_latent.data.arguments import read_count
from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array
from pymc_latent.distributions.dummy_season import DummySeason
from pymc_latent.distributions.state_path import StatePath
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import Prior, fixed_value
from pymc_latent.models._paths import FirstState, autoregressive_path, first_state, has_zero
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import add_dim, dims_shape
from pymc_latent.models._structural.components import variance
from pymc_latent.models._structural.growth import Growth
from pymc_latent.models._structural.scales import Scales

_CLOSED_EFFECT = 0.01  # the prior sd of the effect of a closed phase, as a fraction of the data's sd


@dataclass(frozen=True)
class Season:
    """The specification of one seasonal component of a structural time series model.

    `period` is in time steps. `harmonics` is the number of sine and cosine pairs, or None for dummy effects. `fixed`
    says that the variance of the component's shocks is zero, so the pattern never changes. `closed` lists the
    phases at which the series is always closed.
    """

    period: float
    harmonics: int | None
    fixed: bool
    closed: tuple[int, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.period:g}"

    @property
    def size(self) -> int:
        """The number of states or coefficients of the seasonal component. A harmonic of period 2 has only a cosine."""
        if self.harmonics is None:
            return int(self.period) - 1
        return 2 * self.harmonics - (2 * self.harmonics == self.period)

    @property
    def angles(self) -> Array:
        """The frequency of each seasonal harmonic, in radians per time step."""
        return 2 * np.pi * np.arange(1, (self.harmonics or 0) + 1) / self.period

    def design(self, time: Array) -> Array:
        """Return the matrix (len(time), size) that maps the initial states to the effects at `time`, without shocks."""
        if self.harmonics is None:
            return np.vstack([np.eye(self.size), -np.ones(self.size)])[time.astype(int) % int(self.period)]
        return np.cos(time[:, None] * self.angles.repeat(2)[: self.size] - np.arange(self.size) % 2 * np.pi / 2)

    @property
    def drift_share(self) -> float:
        """The default prior scale of the seasonal variance, as a fraction of that of a dummy season.

        Over one period, a dummy effect receives one shock, whereas a trigonometric season accumulates period *
        harmonics shocks. The trigonometric scale is divided by that number, so that both forms drift at a similar rate.
        """
        return 1 / (self.period * self.harmonics if self.harmonics else 1)


def read_seasons(seasonal: Any, harmonics: Any, seasonal_var: Prior) -> list[Season]:
    """Validate the seasonal keywords of `structural`, and return a `Season` for each period."""
    if seasonal is None or seasonal is False:
        return []
    periods = list(seasonal) if _is_list(seasonal) else [seasonal]
    counts = list(harmonics) if _is_list(harmonics) else [harmonics] * len(periods)
    if len(counts) != len(periods):
        raise ValueError(f"harmonics has {len(counts)} entries for {len(periods)} seasons. None stands for dummies.")
    fixed = _fixed_at_zero(seasonal_var, len(periods))
    seasons = [_read_season(*entry) for entry in zip(periods, counts, fixed, strict=True)]
    if len({season.label for season in seasons}) < len(seasons):
        raise ValueError(f"seasonal has a period twice: {periods}.")
    if not limits.STATES.allows(states := sum(season.size for season in seasons if not season.fixed)):
        raise ValueError(
            f"The drifting seasons need {states} states, over {limits.STATES}. Give the longest a few `harmonics`, "
            "or fix it with a `seasonal_var` of zero."
        )
    return seasons


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) == 1


def _fixed_at_zero(seasonal_var: Prior, count: int) -> list[bool]:
    fixed = fixed_value("seasonal_var", seasonal_var)
    each = seasonal_var if fixed is None else fixed.tolist()
    entries = each if isinstance(each, list | tuple) and len(each) == count else [seasonal_var] * count
    return [has_zero("seasonal_var", entry) for entry in entries]


def _read_season(period: Any, harmonics: Any, fixed: bool) -> Season:
    if isinstance(period, bool) or not isinstance(period, Real) or not 2 <= float(period) < np.inf:
        raise ValueError(
            f"seasonal must be a whole number of at least 2 (or any such period, with `harmonics`), not {period!r}."
        )
    period = float(period)
    if harmonics is None:
        if period % 1:
            raise ValueError(
                f"seasonal must be a whole number for dummies, not {period:g}. Give `harmonics` a count for it."
            )
    elif 2 * (harmonics := read_count(harmonics, "harmonics", 1)) > period:
        raise ValueError(f"A period of {period:g} has at most {period // 2:g} harmonics, not {harmonics}.")
    return Season(period, harmonics, fixed)


def warn_of_long_seasons(seasons: list[Season], y: Array) -> None:
    """Warn of each season whose period is longer than the stretch from the first to the last observation of `y`."""
    if not (seen := np.flatnonzero(~np.isnan(y))).size:
        return
    span = seen[-1] - seen[0] + 1
    for season in seasons:
        if int(season.period) > span:
            warn(
                f"The season of {season.label} rows is longer than the {span} rows that y spans, so the prior decides "
                "the rest of it. `seasonal` counts rows: a year of weekly rows is 52.18. Correct the period, leave the "
                "season out, or give `initial_seasonal` an informative prior."
            )


def calendar_period(seasons: list[Season]) -> float | None:
    """Choose the seasonal period that is used to infer which dates the data should contain.

    For example, a period of 5 implies weekdays only, so weekends do not count as missing. The choice is the shortest
    whole-number period, or the shortest of all if none is a whole number. It is None if there are no seasons.
    """
    period = min((season.period for season in seasons), key=lambda p: (p % 1 > 0, p), default=None)
    return int(period) if period and not period % 1 else period


def declare_seasons(
    seasons: list[Season], listed: bool, seasonal_var: Prior, initial: Prior, scales: Scales, dim: str
) -> Any:
    """Declare the seasonal components, and return their sum, the variable `seasonal`.

    If the user gave a list of periods (`listed`), each component has its own variable and entry of `seasonal_var`.
    """
    shocks = np.sqrt([season.drift_share for season in seasons]) * scales.seasonal_shock
    dims = (add_dim("season", pd.Index([season.label for season in seasons])),) if listed else ()
    noise = variance("seasonal_var", seasonal_var, shocks if listed else shocks[0], dims, weight=scales.weight)
    starts = [first_state("initial_seasonal", initial, 0, defaults.WIDTH * scales.spread)] * len(seasons)
    for k, season in enumerate(seasons if initial is None else ()):
        if season.closed:
            starts[k] = _around_closures(season, scales)
        elif seasonal_var is None:
            starts[k] = first_state("initial_seasonal", None, 0, scales.seasons[k])
    growth = scales.growth if seasonal_var is None and initial is None else None
    if not listed:
        return _declare(seasons[0], "seasonal", noise, starts[0], growth, dim)
    each = [_declare(s, f"seasonal_{s.label}", noise[k], starts[k], growth, dim) for k, s in enumerate(seasons)]
    return pm.Deterministic("seasonal", total(*each), dims=dim)


def _around_closures(season: Season, scales: Scales) -> FirstState:
    """Condition a season's default start on having no effect at its closed phases, so that the open ones sum to zero.

    The data cannot tell the level from those effects, and this makes it the average of the open rows. A few harmonics
    cannot be flat there without losing their shape elsewhere, so they are only kept within the data's spread.
    """
    closed, complete = season.design(np.array(season.closed)), season.size == season.period - 1
    sd = scales.spread * (_CLOSED_EFFECT if complete else np.sqrt(len(closed)))
    covariance = np.linalg.inv(np.eye(season.size) / (defaults.WIDTH * scales.spread) ** 2 + closed.T @ closed / sd**2)
    return FirstState(pt.zeros(season.size), full=pt.as_tensor((covariance + covariance.T) / 2))


def _declare(season: Season, name: str, noise: Any, start: FirstState, growth: Growth | None, dim: str) -> Any:
    """Declare one season whose shocks have the variance `noise`. `growth` is None if the user gave its priors."""
    if season.fixed:
        return pm.Deterministic(name, _regression(season, name, start, dim), dims=dim)
    sigma = pt.sqrt(noise)
    if season.harmonics is not None:
        return _harmonics(season, name, sigma, start, growth or Growth(), dim)
    if growth is None or start.sd is None or dims_shape((dim,))[0] <= season.size:
        return autoregressive_path(name, [-1.0] * season.size, sigma, start, dim, noiseless=False)
    time, amplitude = pt.arange(pm.modelcontext(None).dim_lengths[dim]), growth.amplitudes(dim)
    variances = pt.switch(time < season.size, (start.sd * amplitude) ** 2, noise * growth.variances(dim))
    return DummySeason(name, variances, amplitude, int(season.period), dims=dim)


def _harmonics(season: Season, name: str, sigma: Any, start: FirstState, growth: Growth, dim: str) -> Any:
    """Declare a trigonometric season (n,). Each harmonic is a rotating pair of states, of which the first is seen."""
    G = block_diag(*([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in season.angles))
    dims, size, noise = (dim, add_dim(f"{name}_state", season.size)), season.size, sigma**2
    # A pattern that is multiplied by its amplitude grows already, and so do its shocks.
    if growth.noise is not None and growth.amplitude is None:
        noise = growth.variances(dim)[:, None, None] * (noise * np.eye(size))
    states = StatePath(f"{name}_states", G[:size, :size], noise, a=start.mean, P=start.covariance, dims=dims)
    effects = states[:, ::2].sum(axis=1)
    return pm.Deterministic(name, effects if growth.amplitude is None else growth.amplitudes(dim) * effects, dims=dim)


def _regression(season: Season, name: str, start: FirstState, dim: str) -> Any:
    """Return a fixed seasonal pattern (n,), written as a regression on dummies or on sines and cosines.

    The coefficients equal the initial states of the stochastic form. The length follows the model's dimension `dim`, so
    the pattern continues when a forecast extends that dimension.
    """
    time = pt.arange(pm.modelcontext(None).dim_lengths[dim])
    dims = add_dim(f"{name}_state", season.size)
    if start.full is not None:
        first = pm.MvNormal(f"{name}_start", start.mean, start.full, dims=dims)
    elif start.sd is not None:
        first = pm.Normal(f"{name}_start", start.mean, start.sd, dims=dims)
    else:
        first = pt.full(season.size, start.mean)
    if season.harmonics is None:
        return pt.concatenate([first, -first.sum(keepdims=True)])[time % int(season.period)]
    quarter_turns = np.arange(season.size) % 2 * np.pi / 2  # a cosine, then a sine, for each harmonic
    return pt.cos(time[:, None] * season.angles.repeat(2)[: season.size] - quarter_turns) @ first
