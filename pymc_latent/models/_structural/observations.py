"""The observation distributions of a structural model: normal, log-normal and Student-t, and three for counts."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_latent.data.table import Array, Table
from pymc_latent.graph.indices import Mask
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import POSITIVE, Prior, parameter
from pymc_latent.models._structural.closures import Closures, find_closures

NORMAL, STUDENT_T, POISSON, NEGATIVE_BINOMIAL, BINOMIAL = "normal", "t", "poisson", "negative_binomial", "binomial"
LOGNORMAL = "lognormal"
_SPELLINGS = {
    NORMAL: ("normal", "gaussian"),
    LOGNORMAL: ("lognormal",),
    STUDENT_T: ("t", "student", "studentt"),
    POISSON: ("poisson",),
    NEGATIVE_BINOMIAL: ("negativebinomial", "negbinomial", "negbin"),
    BINOMIAL: ("binomial", "bernoulli", "logit"),
}
SIZES = {POISSON: "exposure", NEGATIVE_BINOMIAL: "exposure", BINOMIAL: "trials"}  # the keyword of each count's size
_HALF = 0.5  # added to counts so that a zero has a finite logarithm
_NOTHING = 1e-12  # stands for zero where a density needs a positive number, as a fraction of the data's size
_LARGEST_RATE = 1e15  # NumPy's Poisson sampler rejects much larger rates, which a long gap in the data can produce


def read_family(family: Any) -> str:
    spelling = re.sub(r"[-_ ]", "", family.lower()) if isinstance(family, str) else None
    if found := [name for name, spellings in _SPELLINGS.items() if spelling in spellings]:
        return found[0]
    raise ValueError(f"family must be {' or '.join(map(repr, _SPELLINGS))}, not {family!r}.")


def empirical_link(y: Array, size: Array, binomial: bool) -> Array:
    """Return the log rates of the counts `y` with exposure `size`, or their log odds in that many `binomial` trials."""
    return np.log((y + _HALF) / (size - y + _HALF if binomial else size))


@dataclass(frozen=True, eq=False)
class Observations:
    """An observed series `y` with the name of its distribution.

    For counts, `size` is the exposure or the number of trials, with shape () or (n,). On the rows of `closures`, y is
    zero whatever the components are.
    """

    family: str
    y: Table
    size: Array
    closures: Closures | None = None

    def __post_init__(self) -> None:
        self._require_positive(self.y.values < 0)
        if not self.are_counts:
            return
        y, size, name = self.y.values, np.broadcast_to(self.size, len(self.y)), SIZES[self.family]
        self._refuse(y, (y < 0) | (y % 1 > 0), "y", f"but {self.family} counts are whole numbers from 0 up")
        self._refuse(size, ~(size >= 0) | np.isinf(size), name, "but it must be finite and not negative")
        if self.family == BINOMIAL:
            self._refuse(size, size % 1 > 0, name, "but it must be a whole number")
            self._refuse(y, y > size, "y", "which is more than its `trials`")
        else:
            self._refuse(y, (y > 0) & (size == 0), "y", "where its `exposure` is zero")

    def with_closures(self, X: Table, periods: list[float], search: bool) -> "Observations":
        """Return the observations with their closed rows marked, if `search`. `periods` are those of the seasons."""
        found = find_closures(self.y, self.size if self.are_counts else None, X.values, periods) if search else None
        self._require_positive((self.y.values == 0) & (~found.closed if found else True))
        return replace(self, closures=replace(found, can_be_fitted=self.family != LOGNORMAL) if found else None)

    def _require_positive(self, wrong: Any) -> None:
        if self.family == LOGNORMAL:
            way_out = "Make it NaN if it stands for a missing value, or else use family='normal', or a family of counts"
            self._refuse(self.y.values, wrong, "y", f"but lognormal data must be positive. {way_out}")

    def _refuse(self, values: Array, wrong: Any, name: str, why: str) -> None:
        if wrong.any():
            raise ValueError(f"{name} is {values[wrong][0]:g} at {self.y.first(wrong)}, {why}.")

    @property
    def are_counts(self) -> bool:
        return self.family in SIZES

    @property
    def is_open(self) -> Mask:
        return ~self.closures.closed if self.closures else np.ones(len(self.y), bool)

    @property
    def linked(self) -> Array:
        """The series on the scale of the linear predictor: y, its logarithm, or the log rates or log odds of counts.

        It is NaN on closed rows.
        """
        y = np.where(self.is_open, self.y.values, np.nan)
        if not self.are_counts:
            return np.log(y) if self.family == LOGNORMAL else y
        return empirical_link(y, np.where(self.size > 0, self.size, np.nan), self.family == BINOMIAL)

    def declare(self, signal: Any, obs_var: Any, nu: Prior, alpha: Prior, dim: str) -> None:
        """Declare the observed variable `y`, given the sum of the model's components, `signal` (n,)."""
        y, missing = self.y.values, np.isnan(self.y.values)
        is_open, in_data = self.closures.rows(dim) if self.closures else (None, 1)

        def unless_closed(value: Any, closed: Any) -> Any:
            return value if is_open is None else pt.switch(is_open, value, closed)

        # The density of a closed row is a constant. It needs a positive scale, which a forecast does not.
        nothing = np.float64(_NOTHING * defaults.size(y))
        if self.family == LOGNORMAL:
            mu, sigma = unless_closed(signal, pt.log(nothing * in_data)), unless_closed(pt.sqrt(obs_var), 1.0)
            pm.LogNormal("y", mu, sigma, observed=np.where(y == 0, nothing, y), dims=dim)
            return
        if not self.are_counts:
            mu, sigma = unless_closed(signal, 0.0), unless_closed(pt.sqrt(obs_var), nothing * in_data)
            if self.family == NORMAL:
                pm.Normal("y", mu, sigma, observed=y, dims=dim)
                return
            nu = parameter("nu", nu, partial(pm.Gamma.dist, 2.0, 0.1), domain=POSITIVE)
            pm.StudentT("y", nu=unless_closed(nu, 30.0), mu=mu, sigma=sigma, observed=y, dims=dim)
            return
        counts = np.nan_to_num(y).astype(np.int64)
        observed = np.ma.array(counts, mask=missing) if missing.any() else counts
        size = self.size.astype(np.int64 if self.family == BINOMIAL else float)
        size = pm.Data(SIZES[self.family], size, dims=dim) if size.ndim else size
        size = unless_closed(size, 0)
        if self.family == BINOMIAL:
            pm.Binomial("y", size, logit_p=signal, observed=observed, dims=dim)
        elif self.family == POISSON:
            pm.Poisson("y", size * pt.exp(signal), observed=observed, dims=dim)
        else:
            alpha = parameter("alpha", alpha, partial(pm.LogNormal.dist, 3.0, 3.0), domain=POSITIVE)
            mean = size * pt.exp(signal)
            if self.closures or not self.size.all():  # PyMC's negative binomial cannot have a mean of zero
                mean, alpha = pt.switch(size > 0, mean, np.float64(_NOTHING)), pt.switch(size > 0, alpha, 1.0)
            pm.NegativeBinomial("y", mu=mean, alpha=alpha, observed=observed, dims=dim)

    def replicate(self, signal: Array, posterior: Any, rng: np.random.Generator) -> tuple[Array, Any]:
        """Return the expected value of y and posterior predictive draws of y, for each draw of `signal` (draws, n)."""
        expected, draws = self._replicate_open(signal, posterior, rng)
        return np.where(self.is_open, expected, 0), np.where(self.is_open, draws, 0)

    def _replicate_open(self, signal: Array, posterior: Any, rng: np.random.Generator) -> tuple[Array, Any]:
        def drawn(name: str) -> Array:
            return posterior[name].to_numpy().reshape(-1, 1)

        if self.family == LOGNORMAL:
            return np.exp(signal + drawn("obs_var") / 2), rng.lognormal(signal, np.sqrt(drawn("obs_var")))
        if not self.are_counts:
            errors = (
                rng.standard_normal(signal.shape)
                if self.family == NORMAL
                else rng.standard_t(drawn("nu"), signal.shape)
            )
            return signal, signal + np.sqrt(drawn("obs_var")) * errors
        if self.family == BINOMIAL:
            return self.size * expit(signal), rng.binomial(self.size.astype(np.int64), expit(signal))
        mean = self.size * np.exp(signal)
        rate = mean if self.family == POISSON else rng.gamma(drawn("alpha"), mean / drawn("alpha"))
        return mean, rng.poisson(np.minimum(rate, _LARGEST_RATE))
