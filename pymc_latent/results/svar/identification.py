"""What every scheme of identification returns, and the recursive scheme."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask


@dataclass(frozen=True, eq=False)
class Identification:
    """The effects on impact of orthogonal shocks that have the covariance of a VAR's errors.

    Attributes
    ----------
    scheme
        How the shocks were identified: "order", "signs", "instrument" or "long run".
    named
        The labels of the identified shocks. They come first, and any others are an arbitrary rotation of the rest.
    impact
        The effects (draws, series, shocks).
    source
        The posterior draw (draws,) to which each of these belongs.
    precedence
        The positions of the identified shocks, from the one with the most zero restrictions to that with the fewest.
    diagnostics
        Figures for the user, such as the share of rotations kept.
    """

    scheme: str
    named: list[Any]
    impact: Floats
    source: Ids
    precedence: Sequence[int]
    diagnostics: dict[str, float] = field(default_factory=dict)

    @property
    def shocks(self) -> list[Any]:
        """The labels of all the shocks."""
        return self.named + [f"other {k + 1}" for k in range(self.impact.shape[-1] - len(self.named))]


def by_order(root: Floats, series: pd.Index, order: Any) -> Identification:
    """Identify each shock by having no effect on impact on the series before its own in `order`.

    `root` (draws, series, shocks) is any square root of the errors' covariance.
    """
    places = read_order(order, series, "order")
    ordered = root[:, places]
    impact: Any = np.linalg.cholesky(ordered @ ordered.mT)[:, np.argsort(places)]
    return Identification("order", series[places].tolist(), impact, np.arange(len(root)), range(len(series))[::-1])


def read_order(order: Any, series: pd.Index, name: str) -> Ids:
    """Return the positions of the series in `order`, the argument `name`. None stands for their own order."""
    if order is None:
        return np.arange(len(series))
    places = series.get_indexer(list(order)) if pd.api.types.is_list_like(order) else np.arange(0)
    if sorted(places) != list(range(len(series))):
        raise ValueError(f"`{name}` must list each of {series.tolist()} once, not {order!r}.")
    return places


def replace_rejected(is_kept: Mask, rng: np.random.Generator) -> Ids:
    """Return the position of each draw that is kept, and that of a random kept one in place of each other."""
    source, kept = np.arange(is_kept.size), np.flatnonzero(is_kept)
    source[~is_kept] = np.resize(rng.permutation(kept), is_kept.size - kept.size)
    return source
