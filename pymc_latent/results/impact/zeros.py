"""Closures that would pass for an intervention's effect: a long one just before `start`, and new ones after it."""

from dataclasses import replace

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Table
from pymc_latent.graph.expression import Floats
from pymc_latent.models._defaults import size
from pymc_latent.models._structural.closures import implausible_zeros
from pymc_latent.models._structural.observations import Observations
from pymc_latent.results.identification.names import listed
from pymc_latent.results.impact.summary import NEGLIGIBLE


def without_last_closure(before: Observations, X: Table, periods: list[float], after: Floats) -> Observations:
    """Make a long closure at the end of `before` missing, with a warning, if the values `after` it show that it ended.

    The counterfactual is then that of an open series, where a forecast would stay at zero. `X` holds the controls
    before the intervention, and `periods` are those of the seasons.
    """
    found = before.closures
    if found is None or not found.has_ended or not np.nan_to_num(after).any():
        return before
    y = before.y
    last = found.stray & (np.arange(len(y)) > np.flatnonzero(np.nan_to_num(y.values))[-1])
    if not last.any():
        return before
    warn(
        f"y is zero on {last.sum()} rows from {y.first(last)} up to `start`, but not afterwards. They are taken as a "
        "temporary closure, so the counterfactual is that of an open series. If it would have stayed closed without "
        "the intervention, the effect is y itself."
    )
    gapped = replace(before, y=replace(y, values=np.where(last, np.nan, y.values)))
    return gapped.with_closures(X, periods, search=True)


def warn_of_new_closures(data: Observations, X: Table, periods: list[float], counterfactual: Floats) -> None:
    """Warn of zeros after the intervention that look like closures, on rows where the counterfactual is open.

    `data` and the controls `X` run from the first row to the intervention's last. `counterfactual` (draws, steps)
    covers the last rows of them.
    """
    y, start = data.y, len(data.y) - counterfactual.shape[1]
    if not np.nan_to_num(y.values[:start]).any():
        return
    is_open = np.pad(np.median(counterfactual, axis=0) > NEGLIGIBLE * size(y.values), (start, 0))
    new = is_open & implausible_zeros(y, data.size if data.are_counts else None, X.values, periods)
    if new.any():
        warn(
            f"From `start` on, y is zero on {new.sum()} row(s) where its other values make that implausible: "
            f"{listed(y.rows[new].astype(str))}. They count as part of the effect. If they are closures that the "
            "intervention did not cause, make them NaN, or mark them and like rows before `start` by a 0/1 column of X."
        )
