"""Identification of VAR shocks by sign restrictions (Uhlig 2005; Rubio-Ramírez, Waggoner and Zha 2010)."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats

_ROUNDS = 2000  # the most rotations to try for each posterior draw
_HOPELESS = 200_000  # give up after this many rotations in total if none has satisfied the signs
_SIGNS = {"+": 1, "-": -1, 1: 1, -1: -1}


def read_signs(signs: Any, series: pd.Index) -> tuple[list[Any], Floats]:
    """Read the user's sign restrictions, and return the shocks' names and a matrix (series, shocks) of 1, -1 and 0.

    A zero leaves the response unrestricted.
    """
    if not isinstance(signs, Mapping):
        signs = _from_table(signs, series)
    matrix = np.zeros((len(series), len(signs)))
    for k, (shock, responses) in enumerate(signs.items()):
        if not isinstance(responses, Mapping):
            raise ValueError(
                "`signs` must give a dict for each shock, such as {'demand': {'gdp': '+', 'prices': '+'}}."
            )
        for label, sign in responses.items():
            if _is_zero(sign):
                raise ValueError(
                    f"The shock {shock!r} has {label!r}: {sign!r}, a zero restriction, and those are not supported. "
                    "To leave the response free, leave it out. For zeros on impact alone, use `order`."
                )
            if label not in series or not isinstance(sign, Hashable) or sign not in _SIGNS:
                raise ValueError(
                    f"The shock {shock!r} has {label!r}: {sign!r}, but it must give '+' or '-', or 1 or -1, to series "
                    f"among {series.tolist()}."
                )
            matrix[series.get_loc(label), k] = _SIGNS[sign]
    if not matrix.any() or len(signs) > len(series):
        raise ValueError(f"`signs` must restrict from 1 to {len(series)} shocks: there is one for each series.")
    return list(signs), matrix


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


def rotate(responses: Floats, signs: Floats, last: int, rng: np.random.Generator) -> Floats:
    """Rotate each draw's impulse responses (draws, horizon, series, shock) to satisfy sign restrictions.

    Uniformly random orthogonal matrices are tried until the first shocks have the `signs` (series, shocks) at every
    horizon up to `last`. A draw for which none is found is replaced by a randomly chosen successful draw, with a
    warning.
    """
    count, m, k = len(responses), *signs.shape
    rotations, pending = np.empty((count, m, m)), np.arange(count)
    for turn in range(1, _ROUNDS + 1):
        q, r = np.linalg.qr(rng.standard_normal((pending.size, m, m)))
        q *= np.sign(np.diagonal(r, axis1=-2, axis2=-1))[:, None]
        agreement = np.sign(responses[pending, : last + 1] @ q[:, None, :, :k]) * signs  # (draws, horizon, series, k)
        right, wrong = ((agreement == side).any(axis=(1, 2)) for side in (1, -1))
        q[..., :k] *= np.where(wrong, -1, 1)[:, None]  # a shock with every sign wrong has them right once negated
        found = ~(right & wrong).any(axis=1)
        rotations[pending[found]], pending = q[found], pending[~found]
        if not pending.size or (pending.size == count and turn * count >= _HOPELESS):
            break
    if pending.size == count:
        raise ValueError(
            f"No draw meets the sign restrictions, in {turn * count:,} rotations. They contradict each other or the "
            "data: drop some, or impose them over fewer horizons."
        )
    source = np.arange(count)
    if pending.size:
        warn(
            f"No rotation met the sign restrictions for {pending.size} of the {count} draws. Others take their places."
        )
        source[pending] = rng.choice(np.setdiff1d(source, pending), pending.size)
    return responses[source] @ rotations[source, None]
