"""The warning for a series in which one outlier or level shift outweighs all the other changes.

Normal shocks of constant variance can explain such a jump only by being large everywhere, in the forecast too.
"""

import numpy as np
import pandas as pd

from pymc_latent.data.notices import warn
from pymc_latent.data.table import Array, Table
from pymc_latent.models._structural.scales import unexplained
from pymc_latent.models._structural.seasons import Season

_FEWEST = 12  # changes
_FEWEST_PERIODS = 3  # for a median of each phase that a jump does not move
_INFLATION = 4.0  # of the changes' standard deviation by one jump; even Student-t noise seldom reaches it


def warn_of_jump(y: Table, linked: Array, X: Array, seasons: list[Season]) -> None:
    """Warn if one jump that the seasons and regressors `X` (n, k) do not explain dominates the changes of a series.

    `linked` (n,) is the series `y` on the scale of the model's components, with NaN on the rows that are not fitted.
    """
    if (seen := np.flatnonzero(~np.isnan(linked))).size <= _FEWEST:
        return
    _, rest = unexplained(linked, X, seasons)
    changes = pd.Series(np.diff(rest)).dropna()  # labelled by the row before each
    for period in (int(season.period) for season in seasons if season.harmonics is None):
        if seen.size > _FEWEST_PERIODS * period:
            changes -= changes.groupby(changes.index % period).transform("median")
    sizes = (changes - changes.median()).abs()
    largest = sizes.nlargest(2)  # an outlier makes two changes, and a shift one
    if len(sizes) < _FEWEST or (sizes**2).mean() <= _INFLATION**2 * (sizes.drop(largest.index) ** 2).mean():
        return
    before = largest.index[largest > largest.max() / 2].min()
    warn(
        f"y jumps at {y.first(np.arange(len(y)) == before + 1)}, by far more than it usually moves. Normal noise must "
        "be large everywhere to explain that, so forecasts will be too wide, and may be far off. For an outlier, "
        "make it NaN or pass `family='t'`. For a lasting shift, begin the series there, or add a regressor "
        "that is 1 from then on."
    )
