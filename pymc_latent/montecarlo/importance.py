"""Self-normalised importance sampling: draw from g, and weight by f / g scaled to sum to one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_latent._compat import pareto_shape
from pymc_latent.data.arguments import entry_point
from pymc_latent.data.notices import warn
from pymc_latent.montecarlo.estimates import Estimate, positive_count
from pymc_latent.montecarlo.target import Labels, as_target, log_ratios

# Above this Pareto k, errors shrink too slowly for any practical number of draws.
_HIGHEST_K = 0.7
# ArviZ fits the tail to a fifth of a small sample, and needs five points.
_FEWEST_FOR_K = 25


class WeightedDraws:
    """The weighted draws that `importance_sampling` returns, with diagnostics of the weights.

    It has no `posterior` attribute, so that it cannot be mistaken for equally weighted draws.

    Attributes
    ----------
    values
        The proposal's draws by variable name, each of shape (n, ...). Draws of zero weight are left out.
    log_weights
        Their log weights, of shape (n,), scaled so that the weights sum to one.
    ess
        The effective sample size, one over the sum of squared weights.
    pareto_k
        The Pareto shape of the weights' tail. Above 0.7, estimates and their errors are unreliable.
    log_normalizer
        An `Estimate` of the log of the target's integral.
    """

    def __init__(self, values: dict[str, np.ndarray], ratios: np.ndarray, tried: int, labels: Labels) -> None:
        total = float(logsumexp(ratios))
        self.values = values
        self.log_weights = ratios - total
        self.ess = float(np.exp(-logsumexp(2 * self.log_weights)))
        self.pareto_k = _pareto_k(self.log_weights)
        self.log_normalizer = Estimate(total - float(np.log(tried)), float(np.sqrt(max(1 / self.ess - 1 / tried, 0))))
        self._labels = labels

    def __repr__(self) -> str:
        return f"WeightedDraws({', '.join(self.values)}; ess={self.ess:.0f}, pareto_k={self.pareto_k:.2f})"

    def expect(self, function: Callable[[dict[str, np.ndarray]], Any]) -> Estimate:
        """Estimate the target's mean of `function(values)`, an array (n, ...), with a delta-method standard error."""
        terms = np.asarray(function(self.values), dtype=float)
        weights = np.exp(self.log_weights)
        if terms.shape[:1] != weights.shape:
            raise ValueError(
                f"The function must return one row for each of the {weights.size} draws, not shape {terms.shape}."
            )
        mean = np.tensordot(weights, terms, 1)[()]
        return Estimate(mean, np.sqrt(np.tensordot(weights**2, (terms - mean) ** 2, 1)))

    def summary(self) -> pd.DataFrame:
        """Return a table of the weighted `mean`, `sd` and `mcse_mean` of every element of every variable."""
        names, columns = [], []
        for name, values in self.values.items():
            names += [self._element_name(name, index) for index in np.ndindex(values.shape[1:])]
            columns.append(values.reshape(len(values), -1))
        table = np.hstack(columns)
        mean = self.expect(lambda _: table)
        variance = self.expect(lambda _: (table - mean.value) ** 2)
        return pd.DataFrame({"mean": mean.value, "sd": np.sqrt(variance.value), "mcse_mean": mean.se}, names)

    def resample(self, draws: int | None = None, *, random_seed: Any = None) -> Any:
        """Resample to equally weighted draws, by default `ess` of them, in the form that `pm.sample` returns.

        They are drawn with replacement, and ArviZ cannot see the error of the weights behind them:
        take standard errors from `summary` or `expect`.
        """
        count = round(self.ess) if draws is None else positive_count(draws, "draws")
        weights = np.exp(self.log_weights)
        chosen = np.random.default_rng(random_seed).choice(weights.size, count, p=weights / weights.sum())
        variables = {name: values[chosen] for name, values in self.values.items()}
        return self._labels.posterior(variables, importance_ess=self.ess, pareto_k=self.pareto_k)

    def _element_name(self, name: str, index: tuple[int, ...]) -> str:
        labels = list(index)
        for axis, dim in enumerate(self._labels.dims.get(name, [])):
            if dim in self._labels.coords:
                labels[axis] = self._labels.coords[dim][index[axis]]
        return f"{name}[{', '.join(map(str, labels))}]" if index else name


@entry_point
def importance_sampling(
    target: Any = None, draws: int = 1000, *, proposal: Any = None, random_seed: Any = None
) -> WeightedDraws:
    """Draw from a proposal and weight the draws towards a target. Warn if the weights' Pareto k is above 0.7.

    Parameters
    ----------
    target
        A PyMC model (by default the enclosing one), or a vectorised log-density, known up to a constant.
    draws
        The number of proposals.
    proposal
        A frozen SciPy distribution. For a model it acts on the transformed free variables, and is by
        default a Student-t fitted at the mode.
    """
    draws = positive_count(draws, "draws")
    density = as_target(target, "importance_sampling")
    source = density.proposal(proposal)
    points = source.draw(draws, np.random.default_rng(random_seed))
    ratios = log_ratios(density, source, points)
    inside = ratios > -np.inf
    if not inside.any():
        raise ValueError(f"The target's density is zero at all {draws} draws: the proposal misses it.")
    result = WeightedDraws(density.variables(points[inside]), ratios[inside], draws, density.labels)
    if not result.pareto_k <= _HIGHEST_K:
        warn(
            f"The importance weights have Pareto k = {result.pareto_k:.2f}, above {_HIGHEST_K}: estimates "
            "and their errors are unreliable. Use more draws, or a proposal with heavier tails."
        )
    return result


def _pareto_k(log_weights: np.ndarray) -> float:
    if log_weights.size < _FEWEST_FOR_K:
        return np.inf
    tail = np.sort(log_weights)[-int(min(log_weights.size / 5, 3 * np.sqrt(log_weights.size))) :]
    # Weights that level off at their maximum have no tail, and the fit would be to rounding error.
    if tail[-1] - np.median(tail) < 1e-9:
        return -np.inf
    with np.errstate(all="ignore"):
        return pareto_shape(log_weights)
