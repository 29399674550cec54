"""The observation distributions of a structural model: normal, log-normal and Student-t, and three for counts."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pymc_latent.data.table import Array, Table
from pymc_latent.models._parameters import POSITIVE, Prior, parameter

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
_LARGEST_RATE = 1e15  # NumPy's Poisson sampler rejects much larger rates, which a long gap in the data can produce


def read_family(family: Any) -> str:
    spelling = re.sub(r"[-_ ]", "", family.lower()) if isinstance(family, str) else None
    if found := [name for name, spellings in _SPELLINGS.items() if spelling in spellings]:
        return found[0]
    raise ValueError(f"family must be {' or '.join(map(repr, _SPELLINGS))}, not {family!r}.")


@dataclass(frozen=True, eq=False)
class Observations:
    """An observed series `y` with the name of its distribution.

    For counts, `size` is the exposure or the number of trials, with shape () or (n,).
    """

    family: str
    y: Table
    size: Array

    def __post_init__(self) -> None:
        if self.family == LOGNORMAL:
            way_out = "Make it NaN if it stands for a missing value, or else use family='normal', or a family of counts"
            self._refuse(self.y.values, self.y.values <= 0, "y", f"but lognormal data must be positive. {way_out}")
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

    def _refuse(self, values: Array, wrong: Any, name: str, why: str) -> None:
        if wrong.any():
            raise ValueError(f"{name} is {values[wrong][0]:g} at {self.y.first(wrong)}, {why}.")

    @property
    def are_counts(self) -> bool:
        return self.family in SIZES

    @property
    def linked(self) -> Array:
        """The series on the scale of the linear predictor: y, its logarithm, or the log rates or log odds of counts."""
        if self.family == LOGNORMAL:
            return np.log(self.y.values)
        if not self.are_counts:
            return self.y.values
        y, size = self.y.values, np.where(self.size > 0, self.size, np.nan)
        return np.log((y + _HALF) / (size - y + _HALF if self.family == BINOMIAL else size))

    def declare(self, signal: Any, obs_var: Any, nu: Prior, alpha: Prior, dim: str) -> None:
        """Declare the observed variable `y`, given the sum of the model's components, `signal` (n,)."""
        y, missing = self.y.values, np.isnan(self.y.values)
        if self.family == NORMAL:
            pm.Normal("y", signal, pt.sqrt(obs_var), observed=y, dims=dim)
            return
        if self.family == LOGNORMAL:
            pm.LogNormal("y", signal, pt.sqrt(obs_var), observed=y, dims=dim)
            return
        if self.family == STUDENT_T:
            nu = parameter("nu", nu, partial(pm.Gamma.dist, 2.0, 0.1), domain=POSITIVE)
            pm.StudentT("y", nu=nu, mu=signal, sigma=pt.sqrt(obs_var), observed=y, dims=dim)
            return
        counts = np.nan_to_num(y).astype(np.int64)
        observed = np.ma.array(counts, mask=missing) if missing.any() else counts
        size = self.size.astype(np.int64 if self.family == BINOMIAL else float)
        size = pm.Data(SIZES[self.family], size, dims=dim) if size.ndim else size
        if self.family == BINOMIAL:
            pm.Binomial("y", size, logit_p=signal, observed=observed, dims=dim)
        elif self.family == POISSON:
            pm.Poisson("y", size * pt.exp(signal), observed=observed, dims=dim)
        else:
            alpha = parameter("alpha", alpha, partial(pm.LogNormal.dist, 3.0, 3.0), domain=POSITIVE)
            pm.NegativeBinomial("y", mu=size * pt.exp(signal), alpha=alpha, observed=observed, dims=dim)

    def replicate(self, signal: Array, posterior: Any, rng: np.random.Generator) -> tuple[Array, Any]:
        """Return the expected value of y and posterior predictive draws of y, for each draw of `signal` (draws, n)."""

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
