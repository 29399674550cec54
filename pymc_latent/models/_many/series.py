"""The lagged values of a vector autoregression, which may have missing values, and a check for collinear series."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.table import Array, Table
from pymc_latent.distributions.improper import Gap
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._estimates.multivariate import VarNoise, var_noise
from pymc_latent.models._lags import as_fitted, rows_and_later
from pymc_latent.models._sizes import check_lags

# a standardised series is collinear with others if no residual of its regression on them exceeds this
_DEPENDENT = 1e-7


def check_distinct(y: Table) -> None:
    """Raise a ValueError if a series is constant, all missing, named twice, or a linear combination of the others."""
    labels, seen = y.column_labels.tolist(), ~np.isnan(y.values)
    if not y.column_labels.is_unique:
        raise ValueError(
            f"y has two columns named {y.column_labels[y.column_labels.duplicated()][0]!r}: duplicate series."
        )
    for j, column in enumerate(y.values.T):
        if np.unique(column[seen[:, j]]).size < 2:
            raise ValueError(
                f"The series {labels[j]!r} is {'constant' if seen[:, j].any() else 'all missing'}. Drop it."
            )
    for j in range(1, len(labels)):
        for others in (*([i] for i in range(j)), list(range(j))):
            rows = y.values[:, [*others, j]][seen[:, [*others, j]].all(axis=1)]
            if len(rows) > 2 * len(others) + 2:
                rows = (rows - rows.mean(axis=0)) / defaults.by_column(defaults.spread, rows)
                left = rows[:, -1] - rows[:, :-1] @ np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
                if rows[:, -1].any() and abs(left).max() < _DEPENDENT:
                    kind = (
                        f"a duplicate of {labels[others[0]]!r}, up to its units"
                        if len(others) == 1
                        else "a combination of earlier ones"
                    )
                    raise ValueError(f"The series {labels[j]!r} is {kind}, so their covariance is singular. Drop it.")


class LaggedVectors:
    """A multivariate series of shape (n, m), split into a VAR's responses and their lagged values.

    The responses are all but the first `lags` time points. The regressors at time t are laid out as (y[t-1], ...,
    y[t-lags]).

    Missing values become free variables of the model: `y_initial` for those in the first `lags` time points, and
    `y_unobserved` for the later ones. `LaggedSeries` does the same for a single series.
    """

    def __init__(self, y: Table, lags: int) -> None:
        begin = int(np.isnan(y.values).all(axis=1).argmin())
        self.lags, self.start, self._values = lags, begin + lags, y.values[begin:]
        if len(y) <= self.start:
            raise ValueError(
                f"lags is {lags}, but y has only {len(self._values)} rows: the model takes its first `lags` rows as "
                "given, and needs at least one more."
            )
        check_lags(len(y) - self.start, lags * y.values.shape[1])
        self.y = y.tail(self.start)
        self.terms = pd.Index([f"{label}.L{lag}" for lag in range(1, lags + 1) for label in y.column_labels])

    def lagged(self, values: Any) -> list[Any]:
        """Return lags 1 to `lags` of `values`, an array shaped like the full data, each aligned with the responses."""
        return [values[self.lags - lag : -lag] for lag in range(1, self.lags + 1)]

    def noise(self, X: Array) -> VarNoise:
        """Estimate the size of the errors, given the regressors `X` of the responses, to scale the default priors."""
        return var_noise(self.y.values, self.lagged(self._values), X)

    def declare_gaps(self, typical: Table) -> None:
        """Add a model variable for any missing values, with the centre and spread of the series in `typical`."""
        missing = np.isnan(self._values)
        centres, spreads = (
            defaults.by_column(statistic, typical.values[-len(missing) :])
            for statistic in (defaults.centre, defaults.spread)
        )
        row, column = np.nonzero(missing)
        self._observed = pt.as_tensor(np.nan_to_num(self._values))  # zero where missing
        first, gaps = row < self.lags, pt.zeros_like(self._observed)
        if first.any():
            gaps = gaps[row[first], column[first]].set(
                pm.Normal("y_initial", centres[column[first]], spreads[column[first]])
            )
        if not first.all():
            later = column[~first]
            gaps = gaps[row[~first], later].set(Gap("y_unobserved", centres[later], spreads[later], shape=later.size))
        self._gaps = gaps

    @property
    def data(self) -> Array:
        """The lags (times, lags m) as they were observed, with NaN where they are missing."""
        return np.hstack(self.lagged(self._values))

    def design(self) -> Any:
        """Return the lags (y[t-1], ..., y[t-lags]) of every response, with missing values imputed: (times, lags m)."""
        values = self._observed + self._gaps if np.isnan(self._values).any() else self._observed
        return as_fitted(pt.concatenate(self.lagged(values), axis=1), (len(self.y), len(self.terms)))

    def times(self, B: Any) -> Any:
        """Return the autoregressive part of a VAR's mean, (y[t-1], ..., y[t-lags]) B, for every response time t.

        The result has shape (times, m). The observed lags form a constant matrix. The contribution of imputed missing
        values is added separately, only at the times that have them as lags.
        """
        shape = len(self.y), len(self.terms)
        product = pt.dot(as_fitted(pt.concatenate(self.lagged(self._observed), axis=1), shape), B)
        if not np.isnan(self._values).any():
            return product
        has_gap = np.isnan(self.data).sum(axis=1) > 0
        has_gap[-1] |= not has_gap.any()  # a gap in the last row is a lag only in a forecast
        rows = rows_and_later(np.flatnonzero(has_gap), self._responses(self._observed))
        return product[rows].inc(pt.concatenate(self.lagged(self._gaps), axis=1)[rows] @ B)

    def observe(self, declare: Any, mean: Any, dims: tuple[str, str]) -> None:
        """Declare the VAR's likelihood, given its conditional `mean`, which has shape (times, m).

        The callback `declare(name, mean, rows, **keywords)` must create a variable for the time points `rows`, with a
        distribution that is symmetric around `mean`.

        Time points with complete data are observed directly. Those with missing values get their density from an
        auxiliary variable, `y_equation`, which is centred on mean - y and observed to be zero. By symmetry, its
        likelihood is the density of y. In predictive sampling, a draw of `y_equation` is added to y, which gives a new
        draw around the mean.
        """
        whole = ~np.isnan(self.y.values).any(axis=1)
        y = self._responses(self._observed)
        if whole.all():
            declare("y", mean, slice(None), observed=y, dims=dims)
            return
        seen, gaps = np.flatnonzero(whole), rows_and_later(np.flatnonzero(~whole), y)
        y, zeros = y + self._gaps[self.lags :], np.zeros_like(self.y.values[~whole])
        y = y[gaps].inc(declare("y_equation", mean[gaps] - y[gaps], gaps, observed=zeros))
        if seen.size:
            y = y[seen].set(declare("y_observed", mean[seen], seen, observed=self.y.values[seen]))
        pm.Deterministic("y", y, dims=dims)

    def _responses(self, values: Any) -> Any:
        return as_fitted(values[self.lags :], self.y.values.shape)
