"""The `draws`, `tune` and `thin` of an MCMC run, and the rule that chooses any which the user does not give.

A run goes in stages. Each stores evenly spaced draws, whose ESS and R-hat decide the next stage. The tuning period
doubles until its latter half is roughly stationary. Sampling then multiplies `thin` by a factor predicted from the ESS
so far, and keeps the stored draws that fit the new spacing. It ends when the stored draws have converged, or cannot do
so within a computing budget. Every decision depends on draws and on counts of operations, never on elapsed time.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_latent.sampling.mixing import Mixing, between_share

DEFAULT_DRAWS, DEFAULT_TUNE, DEFAULT_ESS = 1000, 1000, 400
FEWEST_DRAWS = 100  # a chain, for diagnostics
_DRAWS_PER_ESS = 1.6  # the estimated ESS of independent draws is well under their number for some entries of many
_MOST_GROWTH, _MOST_VALUES = 100, 2**27  # of the draws, and the numbers that they then hold, where `thin` is given
_MOST_UNSTORED = 10**11  # sweeps: a day, for the smallest model

# The cap on one chain's work, for the default target. An operation takes about a nanosecond.
_MOST_OPERATIONS, _MOST_SWEEPS = 5e11, 4e5
_FEW_OPERATIONS = 1e10  # up to these, the sweeps are not limited
_TUNING_SHARE = 0.25  # of the cap
# A chain may still be on its way to the posterior until it has done this many sweeps, or this share of the cap.
_PATIENT_SWEEPS, _PATIENT_SHARE = 8000, 0.1
_PATIENT_OPERATIONS = 1e9  # for chains that disagree, since they may yet change modes

_SETTLED_ESS = 8  # a chain; with less, the draws may hold a transient
_ESS_MARGIN = 1.3  # by which a stage aims past the target
_LEAST_TIME = 1.15  # the autocorrelation time, in draws, at which more thinning gains little
_STEPS_SHORT = 4  # a rough forecast is approached to within this factor, and then made again
_NEARLY = 1.3  # a factor of thinning that is not worth doubling for
_RENEWALS, _MOST_NEAR_MISSES = 2, 8  # before each doubling, and in all
_MOST_SLOWER = 4  # than an earlier fit, for chains that keep its tuning
_BURNT, _RENEWED = 0.2, 1 / 3  # shares of the stored draws that are dropped when `thin` grows, and when it does not


def require_counts(least: int = 1, **counts: Any) -> None:
    """Raise a `ValueError` unless each keyword argument is a whole number, at least `least`."""
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or count < least:
            raise ValueError(f"`{name}` must be a whole number, at least {least}, not {count!r}.")


@dataclass(frozen=True)
class Lengths:
    """The initial `draws`, `tune` and `thin` of an MCMC run.

    `chosen` names those of the three that the sampler may increase until the ESS reaches `target_ess`. `target_ess` is
    None for a run of fixed length that was given no target.
    """

    draws: int
    tune: int
    thin: int
    target_ess: float | None
    chosen: tuple[str, ...]

    @staticmethod
    def checked(draws: Any, tune: Any, thin: Any, target_ess: Any, chains: int, keeps_warmup: bool) -> "Lengths":
        """Validate these arguments of `sample`, and return them with initial values in place of those that are None."""
        open_ones = [name for name, value in (("draws", draws), ("tune", tune), ("thin", thin)) if value is None]
        if target_ess is None and len(open_ones) == 3:
            target_ess = DEFAULT_ESS
        is_number = isinstance(target_ess, numbers.Real) and not isinstance(target_ess, bool)
        if target_ess is not None and not (is_number and 0 < target_ess < math.inf):
            raise ValueError(f"`target_ess` must be a positive number, not {target_ess!r}.")
        if draws is None:
            draws = max(DEFAULT_DRAWS, _in_hundreds(_DRAWS_PER_ESS * (target_ess or 0) / chains))
        tune, thin = DEFAULT_TUNE if tune is None else tune, 1 if thin is None else thin
        require_counts(thin=thin)
        require_counts(least=0, tune=tune)
        require_counts(least=0 if keeps_warmup and tune else 1, draws=draws)
        if (unstored := int(tune) + int(draws) * (int(thin) - 1)) > _MOST_UNSTORED:
            raise ValueError(
                f"`tune` and `thin` ask for {unstored:,} sweeps a chain that are not stored, which would not end. "
                f"Lower them: the most is {_MOST_UNSTORED:,}."
            )
        chosen = [name for name in open_ones if target_ess and not (name == "draws" and "thin" in open_ones)]
        if chosen and draws < (fewest := max(FEWEST_DRAWS, math.ceil(target_ess / chains))):
            raise ValueError(
                f"`target_ess={target_ess}` takes at least {fewest:,} draws a chain to reach and to check, and `draws` "
                f"is {draws}. Raise `draws`, or leave it out."
            )
        return Lengths(int(draws), int(tune), int(thin), target_ess and float(target_ess), tuple(chosen))

    def most_draws(self, values: int) -> int:
        """Return the most draws that a chain may store, if one draw across all chains holds `values` numbers."""
        room = min(_MOST_GROWTH * self.draws, _MOST_VALUES // max(values, 1))
        return max(self.draws, room) if "draws" in self.chosen else self.draws


def _in_hundreds(count: float) -> int:
    return 100 * math.ceil(count / 100)


@dataclass(frozen=True)
class Stage:
    """One stage of an MCMC run: `burn_in` Gibbs sweeps, and then `draws` stored draws, one every `thin` sweeps.

    If `tuning` is set, the samplers keep adapting throughout.
    """

    burn_in: int
    thin: int
    draws: int
    tuning: bool = False

    @property
    def span(self) -> int:
        return self.draws * self.thin

    @property
    def end(self) -> int:
        return self.burn_in + self.span


class StoppingRule:
    """Decides from ESS and R-hat whether an MCMC run stops, or goes on with more tuning, thinning or draws.

    `stage` has the current burn-in, thinning and number of draws. `expected_end` is a forecast of the total number of
    Gibbs sweeps in each chain.
    """

    def __init__(self, lengths: Lengths, most_draws: int) -> None:
        self._lengths, self._most_draws, self._near_misses = lengths, most_draws, 0
        first = Stage(lengths.tune, lengths.thin, lengths.draws)
        self.stage, self.expected_end = self._tuning(lengths.tune) if "tune" in lengths.chosen else first, first.end

    def goes_on(self, mixing: Mixing, operations: float) -> bool:
        """Return whether sampling should continue, and if so set `stage` to the next burn-in, thinning and draws.

        `mixing` has the ESS and R-hat of the stored draws, and `operations` counts one chain's arithmetic so far.
        """
        stage, chosen = self.stage, self._lengths.chosen
        cap = self._cap(max(operations / stage.end, 1))  # a sweep has nothing to do if every parameter is fixed
        hopeless = self._is_hopeless(mixing, operations, cap)
        wanted = self._wanted_span(mixing)
        following: Stage | None
        if stage.tuning:
            following = self._after_tuning(mixing, wanted, cap, hopeless)
        elif hopeless or not mixing.failing.any():
            following = None
        elif "thin" in chosen:
            following = self._thinner(mixing, wanted, cap)
        else:
            following = self._longer(mixing, wanted, cap) if "draws" in chosen else None
        if following is not None:
            may_be_last = hopeless or chosen == ("tune",) or wanted < _NEARLY * following.span
            self.stage = following
            self.expected_end = max(following.end, 0 if may_be_last else int(min(stage.end + wanted, cap)))
        return following is not None

    def _cap(self, cost: float) -> float:
        """Return a chain's budget as a number of Gibbs sweeps, if one sweep takes `cost` arithmetic operations."""
        sweeps = min(_MOST_OPERATIONS / cost, max(_MOST_SWEEPS, _FEW_OPERATIONS / cost))
        return sweeps * max((self._lengths.target_ess or 0) / DEFAULT_ESS, 1)

    def _is_hopeless(self, mixing: Mixing, operations: float, cap: float) -> bool:
        """Return whether the chains are in separate modes, or need over `cap` sweeps even on an optimistic forecast."""
        if self.stage.end < min(_PATIENT_SWEEPS, _PATIENT_SHARE * cap):
            return False
        # The least of many estimates is too low. But chains that do not mix at all show an ESS of about one each.
        hopeful_ess = max(2 * (mixing.guiding_ess - mixing.chains), 1)
        too_slow = self.stage.span * max(mixing.target_ess, DEFAULT_ESS) / hopeful_ess > cap
        return too_slow or (mixing.disagreeing and operations > _PATIENT_OPERATIONS)

    def _wanted_span(self, mixing: Mixing) -> float:
        """Forecast how many sweeps after burn-in are needed to converge, modelling each scalar's draws as an AR(1)."""
        stage, chains, draws = self.stage, mixing.chains, self._lengths.draws
        ess = np.sqrt(mixing.ess * mixing.within)  # in a short run, the first is often too low and the second too high
        allowed = between_share(mixing.largest_r_hat, mixing.draws)
        for_r_hat = ess * between_share(np.fmin(mixing.r_hat, 2), mixing.draws) / allowed
        needed = np.maximum(_ESS_MARGIN * max(mixing.target_ess, float(2 * chains / allowed)), for_r_hat)
        if "thin" not in self._lengths.chosen:
            return stage.span * float((needed / ess).max(initial=0))

        def decay(time: np.ndarray) -> np.ndarray:
            """Return minus the log of the lag-one correlation, given the autocorrelation time."""
            return 2 * np.arctanh(1 / np.maximum(time, _LEAST_TIME))

        factors = decay(chains * draws / needed) / decay(chains * mixing.draws / ess)
        return draws * stage.thin * float(factors.max(initial=0))

    def _tuning(self, length: int) -> Stage:
        """Return a stage of the run that tunes until sweep `length`, and stores draws from the latter half."""
        draws = min(DEFAULT_TUNE // 2, self._lengths.draws)
        thin = 1 if length == DEFAULT_TUNE else length // 2 // draws
        return Stage(length - draws * thin, thin, draws, tuning=True)

    def _after_tuning(self, mixing: Mixing, wanted: float, cap: float, hopeless: bool) -> Stage:
        done, lengths = self.stage.end, self._lengths
        if not (_is_settled(mixing) or hopeless or 2 * done > _TUNING_SHARE * cap):
            return self._tuning(2 * done)
        span = done / 2 if hopeless else min(wanted, cap) / _STEPS_SHORT
        thin = max(int(span / lengths.draws), 1) if "thin" in lengths.chosen else lengths.thin
        return Stage(done, thin, lengths.draws)

    def _thinner(self, mixing: Mixing, wanted: float, cap: float) -> Stage | None:
        """Return the run's next stage, with `thin` multiplied to cover about `wanted` sweeps, or None to stop.

        `cap` limits the total sweeps. If the draws have nearly converged, `thin` is at first left unchanged, and the
        oldest draws are replaced by new ones.
        """
        stage, factor = self.stage, wanted / self.stage.span
        if factor < _NEARLY:
            self._near_misses += 1
            if self._near_misses > _MOST_NEAR_MISSES:
                return None
            if "tune" in self._lengths.chosen and self._near_misses % (_RENEWALS + 1):
                return renewed if (renewed := self._dropping(_RENEWED)).end <= cap else None
        stage = self._dropping(_BURNT if _is_settled(mixing) else 1)
        if factor >= 2 * _STEPS_SHORT:
            factor = min(factor / _STEPS_SHORT, _STEPS_SHORT)
        multiple = min(max(round(factor), 2), int((cap - stage.burn_in) / stage.span))
        return replace(stage, thin=multiple * stage.thin) if multiple > 1 else None

    def _longer(self, mixing: Mixing, wanted: float, cap: float) -> Stage | None:
        """Return the run's next stage, with more draws at the same `thin`, or None if there is no room for more.

        `wanted` is the forecast number of sweeps needed after burn-in, and `cap` limits the total sweeps.
        """
        factor = min(max(wanted / self.stage.span, _NEARLY), _STEPS_SHORT)
        stage = self._dropping(_BURNT if _is_settled(mixing) else 1)
        draws = min(_in_hundreds(factor * stage.draws), self._most_draws, int((cap - stage.burn_in) / stage.thin))
        return replace(stage, draws=draws) if draws > stage.draws else None

    def _dropping(self, share: float) -> Stage:
        """Return the current stage with its burn-in extended over `share` of its draws, unless `tune` was given."""
        stage = self.stage
        dropped = int(share * stage.draws) if "tune" in self._lengths.chosen else 0
        return replace(stage, burn_in=stage.burn_in + dropped * stage.thin)


class TunedStoppingRule(StoppingRule):
    """The rule for chains that have an earlier fit's tuning, for which `tune` is a burn-in.

    It gives up where the run would need far more than that fit's `thin`, since the tuning then no longer suits.
    """

    def __init__(self, lengths: Lengths, most_draws: int, thin: int) -> None:
        super().__init__(lengths, most_draws)
        self.stage = Stage(lengths.tune, lengths.thin, lengths.draws)
        self._most_span = _MOST_SLOWER * max(thin * DEFAULT_DRAWS, self.stage.span)

    def goes_on(self, mixing: Mixing, operations: float) -> bool:
        return _is_settled(mixing) and super().goes_on(mixing, operations) and self.stage.span <= self._most_span


def _is_settled(mixing: Mixing) -> bool:
    return mixing.guiding_ess >= _SETTLED_ESS * mixing.chains
