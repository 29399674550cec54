"""Name what a forecast from a factory's model depends on, although the data say nothing of it.

A factory records, as `StatedPriors`, what the user gave for its coefficients. Those with a fixed value or an
informative prior count as known. The others make up a linear design, whose future rows the observed rows must
determine.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import is_random
from pymc_latent.data.notices import warn
from pymc_latent.distributions.state_path import state_path_parameters
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import Prior, normal_parameters
from pymc_latent.models._scope import FactoryCall, StatedPriors, factory_calls
from pymc_latent.models._structural.observations import SIZES
from pymc_latent.results.forecast.series import Forecaster
from pymc_latent.results.identification.leverage import FAR, OUTSIDE, ForecastDesign
from pymc_latent.results.identification.names import listed, season_positions
from pymc_latent.terms.families import Family, family

_CHANCES = 3  # harmonics may bridge a point of the season, unless it lacked data this many times
_ROWS_PER_REGRESSOR = 10  # with fewer, regressors under selection are nearly collinear by chance
_MOSTLY = 0.5  # the share of the draws in which a regime must be empty to be named


def warn_of_undetermined(
    forecaster: Forecaster, posterior: xr.Dataset, scored: Any = None, noun: str = "regressor"
) -> None:
    """Give a warning for each finding of `undetermined`."""
    for message in undetermined(forecaster, posterior, scored, noun):
        warn(message)


def undetermined(
    forecaster: Forecaster, posterior: xr.Dataset, scored: Any = None, noun: str = "regressor"
) -> list[str]:
    """Return a message for each thing on which a finished forecast depends, and which the data do not determine.

    If `scored` holds the actual future values, the steps at which they are missing do not count. `noun` is what the
    messages call a column of X.
    """
    steps = forecaster.future.steps
    wanted: Any = np.ones(steps, bool) if scored is None else ~np.isnan(np.reshape(scored, (steps, -1))).all(axis=1)
    calls = [call for call in factory_calls(forecaster.model) if call.name_for("y") in forecaster.predictions]
    return [
        message
        for call in calls
        if call.priors and not np.isnan(call.y.values).all()  # a factory has already warned of a y that is all missing
        for message in _Check(forecaster, posterior, call, call.priors, wanted, noun).messages()
    ]


class _Check:
    """The checks of one factory's part of a forecast. Masks and columns run over the fitted and the future rows."""

    def __init__(
        self,
        forecaster: Forecaster,
        posterior: xr.Dataset,
        call: FactoryCall,
        priors: StatedPriors,
        wanted: Mask,
        noun: str,
    ) -> None:
        self._forecaster, self._posterior, self._call, self._noun = forecaster, posterior, call, noun
        self._priors, self._y = priors, repr(call.name_for("y")) if call.prefix else "y"
        self._rows, steps = len(forecaster.model.coords[call.dim]), len(wanted)
        values = call.y.values[-self._rows :].reshape(self._rows, -1)
        dist = forecaster.dynamics.dists.get(self._variable("y"))  # None if its missing values are also lags
        is_discrete = dist is not None and "float" not in dist.dtype
        # A count with no exposure or no trials says nothing, and its forecast is zero whatever the coefficients.
        sizes = (self._input(keyword) for keyword in SIZES.values() if is_discrete)
        size = next((size for size in sizes if size is not None), None)
        is_open = np.ones(self._rows + steps, bool) if size is None else size > 0
        self._seen = np.pad(~np.isnan(values), ((0, steps), (0, 0))) & is_open[:, None]  # (rows, series)
        self._wanted = np.pad(wanted, (self._rows, 0)) & is_open
        has_units = not is_discrete and (dist is None or family(dist) is not Family.LOG_NORMAL)
        self._spread = defaults.by_column(defaults.spread, values).max() if has_units else 1.0

    def messages(self) -> Iterator[str]:
        if not self._seen.any():
            return
        yield from self._unseen_series()
        yield from self._empty_regimes()
        yield from self._too_many_lags()
        if self._priors.initial_state is not False:
            yield from self._states()
            return
        found: list[str] = []
        for where, seen in self._subsets():
            design = ForecastDesign(seen, self._wanted)
            messages = [*self._level_and_seasons(design), *self._regressors(design)]
            yield from (where + message for message in messages if message not in found)
            found += messages
        if not found and self._seen.shape[1] == 1:
            yield from self._unseen_noise()

    def _variable(self, name: str) -> Any:
        return self._forecaster.model.named_vars[self._call.name_for(name)]

    def _input(self, keyword: str) -> Floats | None:
        return self._forecaster.extended_input(self._call.name_for(keyword))

    def _subsets(self) -> Iterator[tuple[str, Mask]]:
        """Yield each set of observed rows that has coefficients of its own, after the words that introduce it."""
        yield "", (anywhere := self._seen.any(axis=1))
        if self._call.X is None or self._priors.regressors is None:
            return
        if self._seen.shape[1] > 1:
            for label, seen in zip(self._call.y.column_labels.tolist(), self._seen.T, strict=True):
                if seen.any() and (seen != anywhere).any():
                    yield f"For the series {label!r}: ", seen
        if self._priors.regressors.name in (keyword.name for keyword in self._priors.switching):
            for regime, occupied in enumerate(self._occupation):
                if (seen := np.pad(occupied.mean(axis=0) > _MOSTLY, (0, len(anywhere) - self._rows))).any():
                    yield f"In regime {regime}: ", seen

    def _is_unknown(self, prior: Prior) -> bool:
        return bool(self._vague(prior, np.ones(1)).all())

    def _vague(self, prior: Prior, ranges: Floats) -> Mask:
        """Mark the coefficients with the default prior, or a normal as wide. Their columns span `ranges` (k,)."""
        if isinstance(prior, list | tuple) and len(prior) == len(ranges):
            return np.concatenate([self._vague(entry, ranges[[j]]) for j, entry in enumerate(prior)])
        normal = normal_parameters(prior)
        if normal is None or any(map(is_random, ancestors(normal[1:]))):
            is_flat = isinstance(getattr(getattr(prior, "owner", None), "op", None), pm.Flat)
            return np.full(len(ranges), prior is None or prior is True or is_flat)
        try:
            sd = np.asarray(self._forecaster.future.now(normal[1]))
        except Unreadable:
            return np.zeros(len(ranges), bool)
        return (sd if sd.shape == ranges.shape else sd.min()) * ranges >= defaults.WIDTH * self._spread

    def _unseen_noise(self) -> Iterator[str]:
        """Yield a message if the level, slope and seasons can pass through every observation, whatever its noise."""
        priors = self._priors
        seasons = priors.seasons if self._is_unknown(priors.initial_seasonal) else ()
        unknowns = sum(map(self._is_unknown, (priors.intercept, priors.initial_slope))) + sum(s.size for s in seasons)
        if priors.obs_var is None and (count := self._seen.sum()) <= unknowns:
            yield (
                f"{self._y} has {count} observation(s), too few to measure its noise, so default priors decide the "
                "width of the forecast. Give `obs_var` and the other variances values or informative priors."
            )

    def _unseen_series(self) -> Iterator[str]:
        priors = self._priors
        own = {"intercept": priors.intercept, "loadings": priors.loadings, "obs_var": priors.obs_var}
        keywords = [f"`{key}`" for key, prior in own.items() if prior is None]
        if keywords and (unseen := ~self._seen.any(axis=0)).any():
            yield (
                f"The series {listed(self._call.y.column_labels[unseen])} of {self._y} were never observed, so default "
                f"priors decide their forecasts. Drop them, or give {', '.join(keywords)} values or informative priors."
            )

    @cached_property
    def _occupation(self) -> list[Mask]:
        """For each regime, a mask (draws, rows) of the observations in it. Empty if no regimes are stored."""
        if not self._priors.switching or (name := self._call.name_for("regime")) not in self._posterior:
            return []
        draws = self._posterior[name].transpose("chain", "draw", ...).to_numpy().reshape(-1, self._rows)
        node = self._variable("regime").owner
        count = self._forecaster.future.now.shape(node.op.dist_params(node)[0])[-1]
        return [(draws == regime) & self._seen[: self._rows, 0] for regime in range(count)]

    def _empty_regimes(self) -> Iterator[str]:
        keywords = [f"`{key}`" for key, prior in self._priors.switching if self._is_unknown(prior)]
        empty = np.array([~occupied.any(axis=1) for occupied in self._occupation])  # (regimes, draws)
        if keywords and empty.size and (share := empty.any(axis=0).mean()) > _MOSTLY:
            yield (
                f"In {share:.0%} of the draws a regime has no observation of {self._y}, most often regime "
                f"{empty.sum(axis=1).argmax()}. The prior decides the forecasts that enter it. Lower `regimes`, or "
                f"give {', '.join(keywords)} informative priors."
            )

    def _too_many_lags(self) -> Iterator[str]:
        if self._priors.lags is None or self._priors.order is None:
            return
        (keyword, prior), (order, lags), count = self._priors.lags, self._priors.order, self._seen.sum()
        if lags and self._is_unknown(prior) and count < lags + self._is_unknown(self._priors.intercept):
            yield (
                f"After its first values, {self._y} has {count} observation(s) for {lags} lag(s), so the prior decides "
                f"the forecast. Lower `{order}`, or give `{keyword}` an informative prior."
            )

    def _level_and_seasons(self, design: ForecastDesign) -> Iterator[str]:
        """Add the level, the seasons and the slope to `design`, and yield a message for each that it leaves open."""
        time = np.arange(len(design.seen))
        seasons = self._priors.seasons if self._is_unknown(self._priors.initial_seasonal) else ()
        dummies = sorted(int(season.period) for season in seasons if season.harmonics is None)
        for season in (season for season in seasons if season.period % 1 == 0):
            period = int(season.period)
            unseen = ~np.isin(time % period, time[design.seen] % period) & design.wanted
            if unseen.any() and (season.harmonics is None or self._rows >= _CHANCES * period):
                design.wanted &= ~unseen
                yield self._unseen_season(period, time[unseen], time[design.seen])
        if dummies or self._is_unknown(self._priors.intercept):
            design.add_dummies(time % max(dummies, default=1))
        has_slope = self._is_unknown(self._priors.initial_slope)
        if has_slope and design.add(time[:, None].astype(float), OUTSIDE)[0].any():
            yield (
                f"{self._y} has too few observations to tell its slope from its {'season' if dummies else 'level'}, so "
                "the prior decides the forecast. Pass `slope=False`, or give `initial_slope` an informative prior."
            )
        for season in seasons:
            if season.harmonics is not None:
                angles = time[:, None] * season.angles
                columns = np.column_stack([np.cos(angles), np.sin(angles)])[:, : season.size]
            elif season.period < dummies[-1]:
                columns = np.eye(int(season.period))[time % int(season.period)]
            else:
                continue
            if np.any(design.add(columns, FAR)):
                yield (
                    f"The observations of {self._y} do not determine the season of {season.label} rows at the times of "
                    "the forecast. Drop it, use fewer `harmonics`, or give `initial_seasonal` an informative prior."
                )

    def _unseen_season(self, period: int, unseen: Any, seen: Any) -> str:
        names = season_positions(self._call.y.rows, period, unseen)
        shorter = np.unique(seen % period).size
        advice = "Give `initial_seasonal` an informative prior, or leave the season out."
        if self._rows >= _CHANCES * period:
            advice = (
                f"If {self._y} is zero then, put zeros in the data. If those times do not count, drop their rows"
                + (f" and pass `seasonal={shorter}`." if shorter > 1 else " and the season.")
            )
        return f"{self._y} was never observed {names}, so the data say nothing of its season then. {advice}"

    def _regressors(self, design: ForecastDesign) -> Iterator[str]:
        """Add the regressors with unknown coefficients to `design`, and yield messages for those left open."""
        if (X := self._input("X")) is None or self._call.X is None or self._priors.regressors is None:
            return
        keyword, prior = self._priors.regressors
        unknown = self._vague(prior, np.ptp(X, axis=0))
        jointly = True
        if (inclusion := self._priors.inclusion) is not None:
            unknown &= inclusion > 0
            jointly = design.seen.sum() >= _ROWS_PER_REGRESSOR * unknown.sum()
        found = design.add(X[:, unknown], FAR, jointly)
        yield from self._named(found, X[design.seen][:, unknown], self._call.X.column_labels[unknown], keyword)

    def _states(self) -> Iterator[str]:
        """Check a dynamic linear model as a regression on its initial state, whose columns are F[t] G[t] ... G[1].

        A state that G leaves as it is, is a regression coefficient. The columns of the others may grow over time, as
        that of a slope does, so they count only if they leave the span of the observed rows.
        """
        if (matrices := self._known_matrices()) is None:
            return
        columns, G = matrices
        rows, m, k = columns.shape
        static = ((np.eye(k) == G) & (G.swapaxes(-1, -2) == np.eye(k))).reshape(-1, k).all(axis=0)
        if not static.all():
            G, product = np.broadcast_to(G, (rows - 1, k, k)), np.eye(k)
            with np.errstate(all="ignore"):
                for t in range(self._seen.any(axis=1).argmax() + 1, rows):
                    product = G[t - 1] @ product
                    columns[t] = columns[t] @ product
        if not np.isfinite(columns := columns.reshape(-1, k)).all():
            return
        design = ForecastDesign(self._seen.ravel(), self._wanted.repeat(m))
        if self._is_unknown(self._priors.intercept):
            design.add_dummies(np.tile(np.arange(m), rows))
        unknown = self._vague(self._priors.initial_state, abs(columns).max(axis=0))
        level = static & (np.ptp(columns, axis=0) == 0)
        state_dim = self._forecaster.dynamics.dims(self._variable("state"))[-1]
        state_labels = pd.Index(list(self._forecaster.model.coords[state_dim]))
        for block, limit in ((level, OUTSIDE), (~static, OUTSIDE), (static & ~level, FAR)):
            chosen = block & unknown
            found = design.add(columns[:, chosen], limit)
            labels = state_labels[chosen]
            if limit == FAR:
                yield from self._named(found, columns[design.seen][:, chosen], labels, "initial")
            elif np.any(found):
                yield (
                    f"The observations of {self._y} do not determine the state(s) "
                    f"{listed(labels[np.any(found, axis=0)])}, so the prior decides the forecast. Drop them, or give "
                    "`initial` an informative prior."
                )

    def _known_matrices(self) -> tuple[Floats, Floats] | None:
        """Return a dynamic linear model's F (rows, m, k) and G (1 or rows - 1, k, k), or None if either is inferred."""
        future, y, state = self._forecaster.future, self._variable("y"), self._variable("state")
        spec = next(equation.spec for equation in self._forecaster.dynamics.equations if equation.variable is y)
        states, G = (future.later(tensor, y.name) for tensor in (state, state_path_parameters(state.owner).G))
        if spec is None or not G.known.all():
            return None
        (location, _), *_ = spec.parameters()
        try:
            mean = affine(future.later(location, y.name).ravel(), states.ravel())
        except Nonlinear:
            return None
        F = np.zeros((self._seen.size, states.shape[1]))
        F[mean.row, mean.column % states.shape[1]] = mean.coefficient.value
        return (F.reshape(*self._seen.shape, -1), G.value) if mean.coefficient.known.all() else None

    def _named(self, found: tuple[Mask, Mask], past: Floats, labels: pd.Index, keyword: str) -> Iterator[str]:
        """Yield a message for each kind of undetermined regressor in `found`, a result of `ForecastDesign.add`."""
        alone, together = found
        constant = np.ptp(past, axis=0) == 0
        for chosen, verbs, cause in (
            (alone & constant, ("is", "are"), "constant wherever {} is observed, but not in the forecast"),
            (
                alone & ~constant,
                ("goes", "go"),
                "far beyond anything seen where {} is observed, allowing for any level, slope and season",
            ),
            (together, ("is", "are"), "collinear, or nearly so, where {} is observed, but not in the forecast"),
        ):
            if chosen.any():
                several = int(chosen.sum() > 1)
                plural, them = ("s", "them") if several else ("", "it")
                yield (
                    f"The {self._noun}{plural} {listed(labels[chosen])} {verbs[several]} {cause.format(self._y)}. "
                    f"The data say little or nothing of that effect. Drop {them}, or give `{keyword}` an informative "
                    "prior or a value."
                )
