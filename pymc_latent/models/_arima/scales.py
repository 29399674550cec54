"""Estimates from the data that scale the default priors of an ARIMA model.

They depend on the differences and the period, but on the other orders only if those are high. So models whose evidence
is compared have the same priors for the parameters that they share.
"""

from typing import Any

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._arima.orders import Orders
from pymc_latent.models._estimates.regression import complete, least_widths, residual_variance, residuals

_USUAL_LAGS = 8
_ROWS_PER_LAG = 4  # the fewest complete rows for each coefficient of a least-squares autoregression
_FEWEST_DIFFERENCES = 5  # with fewer complete ones, the gaps are interpolated
_VANISHES = 1e-9  # a column's differences are rounding error below this share of its size


class PriorScales:
    """The sizes of an ARIMA model's innovations, coefficients and missing first values, for y (n,) and X (n, k)."""

    def __init__(self, y: Array, X: Table, orders: Orders) -> None:
        self._y, self._X, self._orders = y, X, orders
        self.changes = orders.differenced(y)
        if np.count_nonzero(~np.isnan(self.changes)) < _FEWEST_DIFFERENCES:
            self.changes = orders.differenced(_interpolated(y))
        design = orders.differenced(X.values)
        self._vanishes = abs(design).max(axis=0) <= _VANISHES * abs(X.values).max(axis=0)
        self._design = np.where(self._vanishes, 0.0, design)

    def innovation_variance(self) -> float:
        """Estimate the innovations' variance, by long autoregressions of what the regressors leave of the differences.

        The regression is fitted both as it is and differenced once more, which suits errors that are nearly integrated.
        """
        errors = [residuals(self.changes, self._design)]
        if self._design.size and len(self._design) > _ROWS_PER_LAG * self._design.shape[1]:
            steps, sizes = np.diff(self._design, axis=0), defaults.by_column(defaults.size, self._design)
            seen = complete(np.diff(self.changes), steps)
            beta = np.linalg.lstsq(steps[seen] / sizes, np.diff(self.changes)[seen])[0] / sizes
            errors.append(self.changes - self._design @ beta)
        estimates = [residual_variance(self.changes, self._design)]
        for series in (series for series in errors if np.nanstd(np.r_[series, 0]) > defaults.rounding_error(self._y)):
            for lags in self._lag_sets():
                lagged = np.column_stack([np.r_[np.full(lag, np.nan), series][: len(series)] for lag in lags])
                if complete(series, lagged).sum() >= _ROWS_PER_LAG * len(lags) + 1:
                    estimates.append(residual_variance(series, lagged))
        return min(estimates)

    def _lag_sets(self) -> list[list[int]]:
        """Return the lags of the autoregressions to try. Gaps or few rows may leave only the short ones."""
        orders = self._orders
        sets = [list(range(1, count + 1)) for count in (1, 2, max(_USUAL_LAGS, orders.p + orders.q))]
        if orders.s:
            seasons = range(1, max(2, orders.P + orders.Q) + 1)
            sets += [[orders.s], [1, orders.s, orders.s + 1]]
            sets.append(sorted({1, 2, *(season * orders.s + lag for season in seasons for lag in range(3))}))
        return sets

    def mean_priors(self, times: Array, intercept: bool, drift: bool) -> tuple[Any, Any, Any]:
        """Return the default priors of the intercept, the drift and the coefficients of X, as functions that make them.

        `times` (n, 1) multiplies the drift. `intercept` and `drift` say whether the model has those terms.
        """
        columns = np.hstack([self._X.values, times]) if drift else self._X.values
        centre, spread = defaults.centre(self._y), defaults.spread(self._y)
        if self._orders.given:
            design = np.hstack([self._design, self._orders.differenced(times)]) if drift else self._design
            widths = defaults.WIDTH * defaults.size(self.changes) / defaults.by_column(defaults.size, design)
            widths = np.maximum(widths, least_widths(self.changes, design, intercept=False))
            intercept_width, in_levels = defaults.coefficient_scales(columns, spread)
            widths = np.where(design.any(axis=0), widths, in_levels)
        else:
            least = least_widths(self._y, columns, intercept=intercept)
            size = spread if intercept else float(np.hypot(centre, spread))
            intercept_width, widths = defaults.coefficient_scales(columns, size, least)
        k = self._X.values.shape[1]
        of_beta, of_drift = defaults.normal(0, widths[:k]), defaults.normal(0, widths[k]) if drift else None
        return defaults.normal(centre, intercept_width), of_drift, of_beta

    def warn_of_vanishing(self) -> None:
        """Warn of regressors that the differences remove, such as a constant, since the data say nothing of them."""
        if (removed := self._vanishes & self._X.values.any(axis=0)).any():
            warn(
                f"The differences remove the columns {self._X.column_labels[removed].tolist()} of X, so their "
                "coefficients keep their prior. Drop these columns, or take fewer differences."
            )

    def first_values(self) -> tuple[Array, Array]:
        """Return the means and standard deviations (given,) of the values that the differences use up.

        An observed value has a standard deviation of zero. A missing one has a weak prior around an interpolation.
        """
        given, filled = self._orders.given, _interpolated(self._y)
        # A value differs from an interpolation by about as much as the series varies within a season.
        span = max(self._orders.s, given, 1)
        changes = [filled[lag:] - filled[:-lag] for lag in {1, (span + 1) // 2, span} if lag < len(filled)]
        width = defaults.WIDTH * max(map(defaults.size, changes), default=1.0)
        return filled[:given], np.where(np.isnan(self._y[:given]), width, 0.0)


def _interpolated(y: Array) -> Array:
    """Return `y` with straight lines across its gaps, or zeros if all of it is missing."""
    (seen,) = np.nonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), seen, y[seen]) if seen.size else np.zeros(len(y))
