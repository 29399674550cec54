"""The lagged values of an autoregression on one series, which may have missing values.

The lags and the observations are taken from one tensor, and no expression spells out its length. So the graph shows how
the series continues, as it does for slices of a `pm.Data` in a model written by hand.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.improper import Gap
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._scope import add_dim
from pymc_latent.models._sizes import check_lags


def as_fitted(tensor: Any, shape: tuple[int, ...]) -> Any:
    """Mark a tensor that grows in a forecast with the shape that it has in the fitted model.

    PyTensor then knows the shape as it would a constant's, and a fingerprint hashes the tensor as the array it holds.
    """
    return SpecifyShape()(tensor, *shape)


def rows_and_later(rows: Any, series: TensorVariable) -> TensorVariable:
    """Return the positions `rows` in `series`, followed by those of any rows that a forecast appends to it."""
    later = pt.arange(series.type.shape[0], series.shape[0], dtype="int64")
    return as_fitted(pt.concatenate([rows, later]), rows.shape)


class LaggedSeries:
    """A series split into an autoregression's responses (all but its first `order` values) and their lags.

    Leading NaNs are dropped. Later missing values are both responses and lags, so PyMC's automatic imputation would
    make their distribution depend on themselves. They are instead declared as the free variable `y_unobserved`, with a
    flat prior. Their density comes from an auxiliary variable, `y_equation`, which is observed to be zero and is
    centred on their conditional mean minus `y_unobserved`. For symmetric errors, its likelihood equals the
    autoregression's density of the missing values.

    Missing values among the first `order` have no lags to explain them. They form the variable `y_initial`, whose
    normal prior has the data's mean and standard deviation.
    """

    def __init__(self, y: Table, order: int) -> None:
        begin = int(np.isnan(y.values).argmin()) if order else 0
        self.order, self.start, self._values = order, begin + order, y.values[begin:]
        if len(y) <= self.start:
            raise ValueError(
                f"y is too short: the model takes its first {order} values as given and needs at least one "
                f"more, but it has {len(self._values)} from its first observation on."
            )
        check_lags(len(y) - self.start, order)
        self.y = y.tail(self.start)
        self._missing = np.isnan(self.y.values)

    def data(self, order: int) -> Array:
        """Return the observed lags 1 to `order` as the columns of an array (rows, order), with NaN where missing."""
        return self._values[np.arange(self.order, len(self._values))[:, None] - np.arange(1, order + 1)]

    def declare(self, typical: Table | None = None) -> TensorVariable:
        """Add the time dimension and variables for missing values to the model, and return the matrix of lags.

        The matrix has a row for each response, and a column for each lag from 1 to `order`. The missing values
        take their centre and spread from `typical`, a copy of the series without its outliers, if that is given.
        """
        self.dim = add_dim("time", self.y.rows)
        missing = np.isnan(self._values)
        if not self.order:
            return pt.as_tensor(self.data(0))
        series = observed = pt.as_tensor(np.where(missing, 0.0, self._values))
        self._length = series.shape[0]
        times = pt.arange(self.order, self._length, dtype="int64")
        if missing.any():
            values = self._values if typical is None else typical.values[-len(missing) :]
            centre, spread = defaults.centre(values), defaults.spread(values)
            if (first := np.flatnonzero(missing[: self.order])).size:
                series = series[first].set(pm.Normal("y_initial", centre, spread, shape=first.size))
            if self._missing.any() and not self._missing.all():
                unobserved = Gap("y_unobserved", centre, spread, shape=int(self._missing.sum()))
                series = series[self.order + np.flatnonzero(self._missing)].set(unobserved)
        self._responses = as_fitted((series if self._missing.any() else observed)[self.order :], (len(self.y),))
        return as_fitted(series[times[:, None] - np.arange(1, self.order + 1)], (len(self.y), self.order))

    def ones(self) -> TensorVariable:
        """Return a column of ones (rows, 1), to go beside the lags."""
        return as_fitted(pt.ones((self._length - self.order, 1)), (len(self.y), 1))

    def observe(self, family: Any, mean: Any, sigma: Any, **shape: Any) -> None:
        """Declare the likelihood of `y`, given a symmetric location-scale distribution such as `pm.Normal`.

        `shape` holds any further parameters of `family`, such as `nu`.
        """
        if not self.order:
            family("y", mu=mean, sigma=sigma, observed=self.y.values, dims=self.dim, **shape)
        elif not self._missing.any():
            family("y", mu=mean, sigma=sigma, observed=self._responses, dims=self.dim, **shape)
        elif not self._missing.all():  # if nothing is observed, the posterior is the prior
            self._observe_around_gaps(family, mean, sigma, shape)

    def _observe_around_gaps(self, family: Any, mean: Any, sigma: Any, shape: dict[str, Any]) -> None:
        y, seen = self._responses, np.flatnonzero(~self._missing)
        gaps, zeros = rows_and_later(np.flatnonzero(self._missing), y), np.zeros(self._missing.sum())
        sigma_seen, sigma_gaps = (sigma[seen], sigma[gaps]) if sigma.ndim else (sigma, sigma)
        observed = family("y_observed", mu=mean[seen], sigma=sigma_seen, observed=self.y.values[seen], **shape)
        equation = family("y_equation", mu=mean[gaps] - y[gaps], sigma=sigma_gaps, observed=zeros, **shape)
        # `y_equation` is observed at zero, so the gaps of y hold `y_unobserved`. In predictive sampling `y_equation` is
        # drawn, and the sum is then a new draw around the mean, as in the other rows.
        pm.Deterministic("y", y[seen].set(observed)[gaps].inc(equation), dims=self.dim)
