"""Metropolis-Hastings steps whose proposals are not a random walk.

Each moves its variables as one block, in PyMC's transformed space, flattened in the order given.
"""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np

from pymc_latent._compat import ChainStep
from pymc_latent.montecarlo.block import Point, Unconstrained
from pymc_latent.montecarlo.mode import LogDensity, fit_mode
from pymc_latent.montecarlo.proposal import Proposal, SciPyProposal, StudentT, check_frozen
from pymc_latent.reading.model import find_model

# Tuning draws between two fits of the default proposal.
_REFIT_EVERY = 25
# Candidates that accept-reject Metropolis tries before it stays put.
_MOST_CANDIDATES = 1000


class _MetropolisHastings(ChainStep):
    """Accepts or rejects what `_propose` offers, and adapts the proposal while the chain tunes."""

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
        logp = partial(self._block.logp, point=point)
        current = self._block.flatten(point)
        refit = self.tune and self._iteration % _REFIT_EVERY == 0 and not self._block.is_whole_model
        with np.errstate(all="ignore"):
            if self._iteration == 0 or refit:
                self._adapt(logp, current)
            candidate, log_ratio, stats = self._propose(logp, current)
        self._iteration += 1
        accept = 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0.0)))
        accepted = self.rng.random() < accept
        moved = self._block.insert(candidate, point) if accepted else point
        return moved, [{"accept": accept, "accepted": float(accepted), **stats}]

    @abstractmethod
    def _adapt(self, logp: LogDensity, current: np.ndarray) -> None:
        """Set the proposal up. Called at a chain's first draw, and now and then while it tunes."""

    @abstractmethod
    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        """A candidate, its log acceptance ratio, and further sampler stats."""

    def _fit(self, logp: LogDensity, current: np.ndarray) -> StudentT:
        """Fit the block's conditional at its mode, and average over the later half of the fits so far."""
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
        """Where the mode lies for the current values of the other variables, by one Newton step.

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
    """A step whose candidates do not depend on the current value of its block."""

    def __init__(self, vars: Any, model: Any, proposal: Any, rng: Any, **stats: type) -> None:
        if proposal is not None:
            check_frozen(proposal)
        self._frozen = proposal
        super().__init__(vars, model, rng, **stats)

    def _adapt(self, logp: LogDensity, current: np.ndarray) -> None:
        if self._frozen is None:
            self._proposal: Proposal = self._fit(logp, current)
            return
        self._proposal = SciPyProposal(self._frozen, current.size)
        self._proposal.check_covers(logp, current, self._block.label)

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
        if log_bound is not None and not np.isfinite(log_bound):
            raise ValueError(f"`log_bound` must be finite, not {log_bound}.")
        self._log_bound = None if log_bound is None else float(log_bound)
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
        A frozen SciPy distribution; by default a Student-t shaped like the conditional at its mode.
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

    def _adapt(self, logp: LogDensity, current: np.ndarray) -> None:
        if self._center is None or self._frozen is None:
            fitted = self._fit(logp, current)
        if self._center is not None and self._center.size not in (1, current.size):
            raise ValueError(f"`center` has {self._center.size} numbers, but the variables hold {current.size}.")
        if self._frozen is None:
            # A variance of 1 - b² keeps the fitted spread. The floor keeps the chain moving at |b| = 1.
            shrink = np.sqrt(max(1 - self._coefficient**2, 0.25))
            self._noise: Proposal = StudentT(np.zeros(current.size), shrink * fitted.root)
        else:
            self._noise = SciPyProposal(self._frozen, current.size)

    def _propose(self, logp: LogDensity, current: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        (noise,) = self._noise.draw(1, self.rng)
        center = self._follow_mode(logp) if self._center is None else self._center
        candidate = center + self._coefficient * (current - center) + noise
        returning = current - center - self._coefficient * (candidate - center)
        forward, backward = self._noise.logpdf(np.array([noise, returning]))
        return candidate, logp(candidate) - logp(current) + backward - forward, {}
