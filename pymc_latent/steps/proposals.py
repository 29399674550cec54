"""Metropolis-Hastings steps whose proposals are not a random walk.

Each moves its variables as one block, in PyMC's transformed space, flattened in the order given. An angle
moves within the one period that is centred on its proposal, since on the whole line its density is improper.
"""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from pymc_latent._compat import ChainStep
from pymc_latent.montecarlo.block import Point, Unconstrained, turns_from
from pymc_latent.montecarlo.mode import LogDensity, fit_mode
from pymc_latent.montecarlo.proposal import IncompleteSupport, Proposal, SciPyProposal, StudentT, check_frozen
from pymc_latent.montecarlo.rejection import checked_log_bound
from pymc_latent.reading.model import find_model

# Tuning draws between two fits of the default proposal.
_REFIT_EVERY = 25
# Candidates that accept-reject Metropolis tries before it stays put.
_MOST_CANDIDATES = 1000
# A user's proposal is searched for gaps at this many points when a chain starts, and then at one point in a few draws.
_FIRST_PROBES, _PROBE_EVERY = 100, 4


class _MetropolisHastings(ChainStep):
    """The base of the Metropolis-Hastings steps that evaluate PyMC's own density.

    It accepts or rejects the candidate that a subclass's `_propose` returns, and adapts the proposal during tuning.
    """

    reversible = True

    def __init__(self, vars: Any, model: Any, rng: Any, **stats: type) -> None:
        variables = vars if isinstance(vars, list | tuple) else [vars]
        self._block = Unconstrained(find_model(model), variables, type(self).__name__)
        super().__init__(self._block.values, {"accept": float, "accepted": float, **stats}, rng)
        self.start_chain(0, 0)

    def start_chain(self, tune: int, draws: int) -> None:
        self._iteration = 0
        self._fits: list[tuple[np.ndarray, np.ndarray]] = []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        logp, current = partial(self._logp, point=point), self._block.flatten(point)
        if self._iteration == 0:
            self._angles, self._middle = self._block.angles(point), current
        refit = self.tune and self._iteration % _REFIT_EVERY == 0 and not self._block.is_whole_model
        with np.errstate(all="ignore"):
            if self._iteration == 0 or refit:
                self._middle = self._adapt(logp, self._wrapped(current))
            current = self._wrapped(current)
            if self._iteration % _PROBE_EVERY == 0:
                self._require_reach(logp, current)
            candidate, log_ratio, stats = self._propose(logp, current)
        self._iteration += 1
        accept = 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))
        accepted = self.rng.random() < accept
        moved = self._block.insert(candidate, point) if accepted else point
        return moved, [{"accept": accept, "accepted": float(accepted), **stats}]

    def _wrapped(self, flat: np.ndarray) -> np.ndarray:
        """Shift each angular variable by multiples of 2π, to lie within π of the proposal distribution's center."""
        return flat - 2 * np.pi * turns_from(self._middle, flat, self._angles)

    def _logp(self, flat: np.ndarray, point: Point) -> float:
        return -np.inf if turns_from(self._middle, flat, self._angles).any() else self._block.logp(flat, point)

    def _require_cover(self, proposal: SciPyProposal, logp: LogDensity, current: np.ndarray) -> None:
        """Raise if a user's proposal cannot reach a part of the support of `logp`.

        The check is repeated as the chain runs, because the support may depend on the other variables.
        """
        if self._iteration == 0:
            proposal.check_covers(logp, current, self._block.label)
        proposal.search_for_gaps(logp, current, self._block.label, 1 if self._iteration else _FIRST_PROBES, self.rng)

    @abstractmethod
    def _require_reach(self, logp: LogDensity, current: np.ndarray) -> None:
        """Raise an error if the proposal's bounded support would keep the chain out of a part of the posterior.

        `logp` is the target log-density, and `current` is the chain's position. Each subclass implements the test for
        its own kind of proposal.
        """

    @abstractmethod
    def _adapt(self, logp: LogDensity, current: np.ndarray) -> np.ndarray:
        """Set up or refit the Metropolis-Hastings proposal for the target `logp`, and return a central point.

        A variable that is an angle is then wrapped into the period centred on that point. This method is called at a
        chain's first draw, and at intervals during tuning.
        """

    @abstractmethod
    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        """Return a candidate, its log acceptance ratio, and any further sampler stats."""

    def _fit(self, logp: LogDensity, current: np.ndarray) -> StudentT:
        """Fit a Student-t proposal at the mode of the full conditional `logp`, and average it with earlier fits.

        The conditional changes as the other variables move. So the returned proposal's centre and scale matrix are the
        means over the later half of all the fits made so far, including this one.
        """
        try:
            self._fits.append(fit_mode(logp, current))
        except ValueError as error:
            if not self._fits:
                raise ValueError(
                    f"{type(self).__name__} cannot fit a proposal for {self._block.label}. {error}"
                ) from error
        modes, roots = (np.array(part) for part in zip(*self._fits[len(self._fits) // 2 :], strict=True))
        stacked = np.vstack([root.T for root in roots]) / np.sqrt(len(roots))
        self._fitted = StudentT(modes.mean(axis=0), np.linalg.qr(stacked).R.T)
        return StudentT(self._fitted.center, self._fitted.root)

    def _follow_mode(self, logp: LogDensity) -> np.ndarray:
        """Estimate the conditional's mode for the current values of the other variables, by one Newton step.

        The step starts from the fitted center, never from the block's own value, so the acceptance
        ratio needs no correction for it. It is exact for a Gaussian conditional of fixed covariance.
        """
        center, root = self._fitted.center, self._fitted.root
        if self._block.is_whole_model:
            return center
        slopes = [(logp(center + axis / 10) - logp(center - axis / 10)) * 5 for axis in root.T]
        moved = center + root @ slopes
        return moved if np.isfinite(moved).all() and logp(moved) > logp(center) else center


class _IndependentProposal(_MetropolisHastings):
    """The base class of Metropolis-Hastings steps whose proposal does not depend on the current value.

    `proposal` is a frozen SciPy distribution, or None to fit one to the variables' conditional density.
    """

    def __init__(self, vars: Any, model: Any, proposal: Any, rng: Any, **stats: type) -> None:
        if proposal is not None:
            check_frozen(proposal)
        self._frozen = proposal
        super().__init__(vars, model, rng, **stats)

    def _adapt(self, logp: LogDensity, current: np.ndarray) -> np.ndarray:
        if self._frozen is None:
            self._proposal: Proposal = self._fit(logp, current)
            return self._proposal.center
        self._proposal = given = SciPyProposal(self._frozen, current.size)
        return np.where(np.isfinite(given.bounds).all(axis=0), given.bounds.mean(axis=0), given.center)

    def _require_reach(self, logp: LogDensity, current: np.ndarray) -> None:
        if isinstance(self._proposal, SciPyProposal):
            self._require_cover(self._proposal, logp, current)

    def _center_proposal(self, logp: LogDensity) -> None:
        if isinstance(self._proposal, StudentT):
            self._proposal.center = self._follow_mode(logp)

    def _log_weight(self, logp: LogDensity, flat: np.ndarray) -> float:
        return logp(flat) - self._proposal.logpdf(flat[None])[0]


class IndependenceMetropolis(_IndependentProposal):
    """Metropolis-Hastings with candidates that do not depend on the current value.

    Parameters
    ----------
    vars
        Continuous free variables, moved as one block.
    proposal
        A frozen SciPy distribution for the transformed variables; by default a Student-t fitted at the
        mode of their conditional. Its tails should be no lighter than the target's.
    """

    name = "independence_metropolis"

    def __init__(self, vars: Any, model: Any = None, *, proposal: Any = None, rng: Any = None) -> None:
        super().__init__(vars, model, proposal, rng)

    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        self._center_proposal(logp)
        (candidate,) = self._proposal.draw(1, self.rng)
        return candidate, self._log_weight(logp, candidate) - self._log_weight(logp, current), {}


class AcceptRejectMetropolis(_IndependentProposal):
    """Accept-reject, made exact by a Metropolis-Hastings test even where its bound fails.

    With weight w = target / proposal and bound c, accept-reject yields candidates that follow
    min(target, c proposal). A move from x to y is then accepted with probability
    max(w(y), c) / max(w(x), c), which is one wherever the bound holds at x.

    Parameters
    ----------
    vars, proposal
        As for `IndependenceMetropolis`.
    log_bound
        Log c, on the scale of the model's joint log-density. By default it is the log weight at the
        proposal's center, given the current values of the other variables.
    """

    name = "accept_reject_metropolis"

    def __init__(
        self,
        vars: Any,
        model: Any = None,
        *,
        proposal: Any = None,
        log_bound: float | None = None,
        rng: Any = None,
    ) -> None:
        self._log_bound = checked_log_bound(log_bound)
        super().__init__(vars, model, proposal, rng, candidates=int, bound_failed=bool)

    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        self._center_proposal(logp)
        bound = self._log_weight(logp, self._proposal.center) if self._log_bound is None else self._log_bound
        here = self._log_weight(logp, current)
        for tried in range(1, _MOST_CANDIDATES + 1):
            (candidate,) = self._proposal.draw(1, self.rng)
            there = self._log_weight(logp, candidate)
            if there > bound - self.rng.standard_exponential():
                stats = {"candidates": tried, "bound_failed": max(here, there) > bound}
                return candidate, max(there, bound) - max(here, bound), stats
        # The chance of running out does not depend on the current value, so staying put is exact.
        return current, -np.inf, {"candidates": _MOST_CANDIDATES, "bound_failed": here > bound}


class AutoregressiveMetropolis(_MetropolisHastings):
    """Metropolis-Hastings with the candidate `center + coefficient * (x - center) + noise`.

    Parameters
    ----------
    vars
        Continuous free variables, moved as one block.
    coefficient
        From -1 to 1. One is a random walk and zero an independence sampler. A negative value jumps
        across the center, so successive draws can be negatively correlated.
    center
        A number or a vector for the transformed variables; by default the mode of their conditional.
    noise
        A frozen SciPy distribution; by default a Student-t shaped like the conditional at its mode. Noise with
        bounds is refused if it would confine the chain to a part of the posterior.
    """

    name = "autoregressive_metropolis"

    def __init__(
        self,
        vars: Any,
        model: Any = None,
        *,
        coefficient: float = -0.5,
        center: Any = None,
        noise: Any = None,
        rng: Any = None,
    ) -> None:
        if not -1 <= coefficient <= 1:
            raise ValueError(f"`coefficient` must be from -1 to 1, not {coefficient}.")
        if center is not None and not np.isfinite(center).all():
            raise ValueError(f"`center` must be finite, not {center}.")
        if noise is not None:
            check_frozen(noise)
        self._coefficient, self._frozen = float(coefficient), noise
        self._center = None if center is None else np.ravel(center)
        super().__init__(vars, model, rng)

    def _adapt(self, logp: LogDensity, current: np.ndarray) -> np.ndarray:
        if self._center is None or self._frozen is None:
            fitted = self._fit(logp, current)
        if self._center is not None and self._center.size not in (1, current.size):
            raise ValueError(f"`center` has {self._center.size} numbers, but the variables hold {current.size}.")
        if self._frozen is None:
            # A variance of 1 - b² keeps the fitted covariance. The floor keeps the chain moving at |b| = 1.
            shrink = np.sqrt(max(1 - self._coefficient**2, 0.25))
            self._noise: Proposal = StudentT(np.zeros(current.size), shrink * fitted.root)
        else:
            self._noise = SciPyProposal(self._frozen, current.size)
        return fitted.center if self._center is None else np.broadcast_to(self._center, current.shape)

    def _require_reach(self, logp: LogDensity, current: np.ndarray) -> None:
        """Raise a ValueError if the proposal's noise has bounds that keep the chain from reaching the whole posterior.

        From x, the autoregressive proposal is center + b (x - center) + noise, where b is its coefficient. The chain
        can make small moves at x only if (1 - b) (x - center) is a possible value of the noise, so this is required
        wherever the target has mass. At b = -1 it is enough that the mirror image of x has mass.
        """
        noise, b = self._noise, self._coefficient
        if not isinstance(noise, SciPyProposal):
            return
        if b == 1:
            if not ((noise.bounds[0] < 0) & (noise.bounds[1] > 0)).all():
                raise ValueError("With `coefficient=1`, `noise` must take both signs, or no move could be undone.")
            return
        center = self._follow_mode(logp) if self._center is None else self._center

        def in_terms_of_noise(value: np.ndarray) -> float:
            mirrored = b == -1 and np.isfinite(logp(center - value / 2 + noise.center))
            return -np.inf if mirrored else logp(center + value / (1 - b))

        try:
            self._require_cover(noise, in_terms_of_noise, (1 - b) * (current - center))
        except IncompleteSupport:
            raise ValueError(
                f"With `coefficient={b:g}`, this `noise` confines the chain to a part of the posterior of "
                f"{self._block.label}. Use noise without bounds, such as `scipy.stats.t(4)`."
            ) from None

    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        (noise,) = self._noise.draw(1, self.rng)
        center = self._follow_mode(logp) if self._center is None else self._center
        candidate = center + self._coefficient * (current - center) + noise
        returning = current - center - self._coefficient * (candidate - center)
        forward, backward = self._noise.logpdf(np.array([noise, returning]))
        return candidate, logp(candidate) - logp(current) + backward - forward, {}
