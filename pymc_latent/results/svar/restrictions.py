"""Read the user's sign and zero restrictions on the effects of shocks."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask

SHORT_RUN, LONG_RUN = 0, 1
_ARGUMENTS = {SHORT_RUN: "signs", LONG_RUN: "long_run"}
_SIGNS = {"+": 1, "-": -1, 1: 1, -1: -1}


@dataclass(frozen=True, eq=False)
class Restrictions:
    """Restrictions on the effects of the named `shocks` on the `series`.

    `signs` holds 1, -1, or 0 for no sign, and `zeros` marks the effects that must be zero. Both have the shape (2,
    series, shocks), where the first axis is `SHORT_RUN` or `LONG_RUN`. In the short run, zeros hold on impact.
    """

    shocks: list[Any]
    series: pd.Index
    signs: Floats
    zeros: Mask

    @property
    def precedence(self) -> Ids:
        """The positions of the shocks, from the one with the most zeros to that with the fewest."""
        return np.argsort(-self.zeros.sum(axis=(0, 1)), kind="stable")

    @property
    def freedom(self) -> Ids:
        """The degrees of freedom that each shock in `precedence` has, given its zeros and the shocks before it."""
        return len(self.series) - 1 - np.arange(len(self.shocks)) - self.zeros.sum(axis=(0, 1))[self.precedence]


def read_restrictions(signs: Any, long_run: Mapping[Any, Any] | None, series: pd.Index) -> Restrictions:
    """Read the arguments `signs` and `long_run`, and raise a ValueError if no rotation could have so many zeros."""
    if signs is not None and not isinstance(signs, Mapping):
        signs = _from_table(signs, series)
    given = {SHORT_RUN: signs or {}, LONG_RUN: long_run or {}}
    shocks = list(dict.fromkeys(shock for by_shock in given.values() for shock in by_shock))
    values = np.full((len(given), len(series), len(shocks)), np.nan)
    for run, by_shock in given.items():
        for shock, effects in by_shock.items():
            values[run, :, shocks.index(shock)] = _read_effects(effects, shock, series, _ARGUMENTS[run])
    if np.isnan(values).all() or len(shocks) > len(series):
        name = _ARGUMENTS[LONG_RUN if signs is None else SHORT_RUN]
        raise ValueError(f"`{name}` must restrict from 1 to {len(series)} shocks: there is one for each series.")
    restrictions = Restrictions(shocks, series, np.nan_to_num(values), values == 0)
    for rank in np.flatnonzero(restrictions.freedom < 0):
        shock = restrictions.precedence[rank]
        raise ValueError(
            f"The zero restrictions cannot hold: {shocks[shock]!r} has {restrictions.zeros[..., shock].sum()}, and "
            f"there is room for {len(series) - 1 - rank}. With {len(series)} series, one shock can have "
            f"{len(series) - 1} zeros, and each further shock one fewer than the last."
        )
    return restrictions


def _read_effects(effects: Any, shock: Any, series: pd.Index, name: str) -> Floats:
    """Return 1, -1 or 0 for each series that the restrictions on one shock name, and NaN for the others."""
    if not isinstance(effects, Mapping):
        raise ValueError(f"`{name}` must give a dict for each shock, such as {{'demand': {{'gdp': '+', 'oil': 0}}}}.")
    values = np.full(len(series), np.nan)
    for label, sign in effects.items():
        if label not in series or not (_is_zero(sign) or (isinstance(sign, Hashable) and sign in _SIGNS)):
            raise ValueError(
                f"The shock {shock!r} has {label!r}: {sign!r}, but it must give '+' or '-', or 1 or -1, or 0 for no "
                f"effect, to series among {series.tolist()}."
            )
        values[series.get_loc(label)] = 0 if _is_zero(sign) else _SIGNS[sign]
    return values


def _from_table(signs: Any, series: pd.Index) -> dict[Any, dict[Any, Any]]:
    """Convert a table of signs (series, shocks) to `{shock: {series: sign}}`, omitting the unrestricted entries."""
    if isinstance(signs, xr.DataArray) and signs.ndim == 2:
        signs = signs.transpose("series", ...) if "series" in signs.dims else signs
        signs = signs.to_pandas() if signs.dims[0] in signs.indexes else signs
    if not isinstance(signs, pd.DataFrame):
        if np.ndim(signs) != 2 or len(signs) != len(series):
            raise ValueError(
                f"`signs` must be a dict of dicts, or an array with a row for each of {len(series)} series."
            )
        signs = pd.DataFrame(np.asarray(signs, dtype=object), series)
    if signs.columns.has_duplicates or signs.index.has_duplicates:
        raise ValueError("`signs` names a shock or a series twice.")
    return {
        shock: {label: sign for label, sign in column.dropna().items() if not _is_zero(sign)}
        for shock, column in signs.items()
    }


def _is_zero(sign: Any) -> bool:
    try:
        return float(sign) == 0
    except (TypeError, ValueError):
        return False
