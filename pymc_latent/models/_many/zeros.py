"""Finds the values that stand still in several series, where a volatility model's likelihood has no bound."""

from typing import Any

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table

_BEYOND_CHANCE = 3.0  # zeros are no accident if there are this many times as many as expected
_NEAR_ZERO = 0.25  # the share of the nonzero values from which their density at zero is estimated
_OFTEN = 1 / 3  # a level that is unchanged in a larger share of the rows gets a warning


def without_zeros(y: Table, levels: Any = False, tolerated: int = 0) -> Table:
    """Return the series `y` (n, m) with their exact zeros treated, and warn of what was done.

    A row in which nothing moves is a day without trading, and becomes missing. So do the zeros of a series that has
    more of them than rounding explains. Other zeros are taken as rounded, as in `stochastic_volatility`.

    `levels` (m,) marks the series that are levels and not returns. These stand still where they repeat a value, which
    is kept unless the whole row stands still. Up to `tolerated` zeros of a series are left as they are, since a mean
    with that many coefficients keeps the likelihood integrable.
    """
    values, levels = y.values.copy(), np.broadcast_to(levels, y.values.shape[1])
    still = np.where(levels, np.diff(values, axis=0, prepend=np.nan), values) == 0
    if (closed := _closed_rows(still, ~np.isnan(values))).sum() > tolerated:
        values[closed], still[closed] = np.nan, False
        warn(
            f"Every series of y is zero, or unchanged, in {closed.sum()} row(s), the first at {y.first(closed)}. The "
            "likelihood of such a row grows without bound as the volatilities fall, so it is taken as a day without "
            "trading, and as missing. Drop these rows, or pass NaN for them."
        )
    missing, rounded, stuck = [], [], []
    for j in np.flatnonzero(still.sum(axis=0) > tolerated):
        column, zero, label = values[:, j], still[:, j], y.column_labels.tolist()[j]
        sizes, count = abs(column[~zero & ~np.isnan(column)]), int(zero.sum())
        if levels[j]:
            if count > _OFTEN * (count + sizes.size):
                stuck.append(label)
        elif count > _BEYOND_CHANCE * (1 + _rounded_to_zero(sizes)):
            column[zero] = np.nan
            missing.append(label)
        else:
            column[zero] = sizes.min() / np.sqrt(12) * (-1.0) ** np.arange(count)
            rounded.append(label)
    if missing:
        warn(
            f"The series {missing} have more exact zeros than rounding explains. A zero has an unbounded likelihood, "
            "so each is taken as a day without trading, and as missing. Pass NaN for such days."
        )
    if rounded:
        warn(
            f"The series {rounded} have exact zeros. A zero has an unbounded likelihood, so each is taken as rounded, "
            "and replaced by ± the series' smallest other size over sqrt(12). Pass NaN for a day without trading."
        )
    if stuck:
        warn(
            f"The series {stuck} have a change of exactly zero in over a third of the rows, where their volatility "
            "can collapse. Pass NaN for values that were filled forward, or use longer periods."
        )
    return Table(values, y.index, y.columns)


def _closed_rows(still: Any, seen: Any) -> Any:
    """Return a mask (n,) of the rows in which every observed series stands still, unless chance explains them."""
    closed = (still == seen).all(axis=1) & (seen.sum(axis=1) > 1)
    rates = still[~closed].sum(axis=0) / np.maximum(seen[~closed].sum(axis=0), 1)
    expected = len(still) * rates.prod()
    return closed & (closed.sum() > _BEYOND_CHANCE * (expected + np.sqrt(expected)))


def _rounded_to_zero(sizes: Array) -> float:
    """Return how many values would round to zero, given the nonzero `sizes`, if the smallest is the rounding step."""
    step, limit = sizes.min(), np.quantile(sizes, _NEAR_ZERO)
    return float(np.sum(sizes <= limit) * step / (2 * limit))
