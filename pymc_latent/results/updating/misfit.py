"""Warns where the parameters' draws that `update(refit=False)` keeps no longer fit the data.

The test is a short refit. That costs as much as the update, so it is run only once the changes since the last test are
many enough, or surprising enough, to have moved the parameters.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import factory_calls
from pymc_latent.results.matching import Groups
from pymc_latent.sampling.sample import sample
from pymc_latent.sampling.warm_start import WarmStart

# A standardised error z moves a variance's posterior by about z² / √(2n) of its sd. This multiple of √n is a third.
_ALLOWED = 0.5
_BREAK = 2.0  # in place of that, for errors beyond those expected
_ROUNDING = 1e-12
_MOST_LAGS, _ROWS_PER_LAG = 13, 8
_DRAWS, _FEWEST_KEPT = 200, 100
_TAIL = 0.025
_MOST_NARROWING = 4.0  # of a 95% interval, by a refit


def weight_of_changes(old: Groups, new: Groups) -> float:
    """Return how far the new data may have moved the parameters, on a scale on which 1 calls for a test.

    A new observation counts by its squared error, and as one at least, and a revision by its square. The result is the
    mean over the series, unless one calls for a test alone. So do other variables, and a revision of a `pm.Data`.
    """
    observed = [_with_gaps(groups) for groups in (old, new)]
    constants = [groups.get("constant_data", xr.Dataset()) for groups in (old, new)]
    if any(before.keys() != after.keys() for before, after in (observed, constants)):
        return 1.0
    for name, variable in constants[0].items():
        earlier, later = np.atleast_1d(variable), np.atleast_1d(constants[1][name])
        if not np.array_equal(earlier, later[: len(earlier)], equal_nan=earlier.dtype.kind == "f"):
            return 1.0
    weights = [
        (np.maximum(each.added, 1).sum() + each.revised.sum()) / (_ALLOWED * np.sqrt(each.length))
        for each in _surprises(*observed)
    ] or [0.0]
    return float(max(weights) if max(weights) >= 1 else np.mean(weights))


def _with_gaps(groups: Groups) -> dict[Any, Floats]:
    """Return the observed data by name. Those of which PyMC lists only the seen entries get their shape back, with NaN.

    An entry of such a variable was seen if it is the same in the first and the last draw.
    """
    found, posterior = {}, groups["posterior"]
    for name, data in groups.get("observed_data", xr.Dataset()).items():
        whole = str(name).removesuffix("_observed")
        if whole != name and whole in posterior:
            first, last = (posterior[whole].isel(chain=k, draw=k).to_numpy() for k in (0, -1))
            found[whole] = np.where(first == last, first, np.nan)
        else:
            found[whole] = data.to_numpy()
    return found


def has_new_regressor(old: Groups, new: Groups, model: Any) -> bool:
    """Return whether a regressor that was constant in the earlier rows moves in the added ones."""
    before, after = ({dim: n for group in groups.values() for dim, n in group.sizes.items()} for groups in (old, new))
    tables = [
        (call.X.values, after[call.dim] - before[call.dim])
        for call in factory_calls(model)
        if call.X is not None and call.dim in before.keys() & after.keys()
    ]
    earlier, later = (groups.get("constant_data", xr.Dataset()) for groups in (old, new))
    tables += [(x.to_numpy(), len(x) - len(earlier[name])) for name, x in later.items() if name in earlier and x.ndim]
    moved = ((values != values[0], added) for values, added in tables if 0 < added < len(values))
    return any((rows[-added:].any(axis=0) & ~rows[:-added].any(axis=0)).any() for rows, added in moved)


def is_break(old: Groups, observed: Mapping[Any, Any]) -> bool:
    """Return whether new observations, by name, are so unlike the old that the posterior may have another mode."""
    changes = _surprises(old.get("observed_data", {}), observed)
    return any((np.r_[each.added, each.revised] - 1).sum() > _BREAK * np.sqrt(each.length) for each in changes)


class _Surprises(NamedTuple):
    """The squared errors of one series' `added` values and its squared revisions, and its earlier `length`.

    They are in units of the error variance of an autoregression that is fitted to the earlier values.
    """

    added: Floats
    revised: Floats
    length: int


def _surprises(old: Mapping[Any, Any], new: Mapping[Any, Any]) -> Iterator[_Surprises]:
    """Yield the surprises in each series that has earlier observations."""
    for name in (name for name in new if name in old):
        earlier, later = (np.atleast_1d(data[name]).astype(float) for data in (old, new))
        if earlier.shape[1:] != later.shape[1:]:  # the rows lie along the last axis
            earlier, later = earlier.T, later.T
        if earlier.shape[1:] != later.shape[1:] or not (earlier.size and later.size):
            continue
        for before, after in zip(*(x.reshape(len(x), -1).T for x in (earlier, later)), strict=True):
            seen, known = ~np.isnan(after), before[~np.isnan(before)]
            if known.size and seen.any():
                revisions = (after - np.r_[before, np.full(after.size, np.nan)][: after.size])[seen]
                errors, sd = _errors(known, after[seen])
                revised = revisions[np.abs(revisions) > 0]
                yield _Surprises((errors[np.isnan(revisions)] / sd) ** 2, (revised / sd) ** 2, known.size)


def _errors(before: Floats, after: Floats) -> tuple[Floats, float]:
    """Return the errors in `after` of an autoregression that is fitted to `before`, and its residual sd."""
    lags = min(before.size // _ROWS_PER_LAG, _MOST_LAGS)
    old, new = (sliding_window_view(np.r_[np.zeros(lags), x - before.mean()], lags + 1) for x in (before, after))
    coefficients = np.append(-np.linalg.lstsq(old[lags:, :-1], old[lags:, -1])[0], 1.0)
    sd = np.sqrt(np.mean((old[lags:] @ coefficients) ** 2))
    return new @ coefficients, max(sd, _ROUNDING * np.abs(after).max()) or 1.0


def still_fit(posterior: xr.Dataset, model: Any, names: list[str], warm: WarmStart, **keywords: Any) -> bool:
    """Return whether a short refit agrees with the kept draws of the parameters `names`, and warn if it does not.

    It disagrees if its median of an entry lies outside the central 95% of the kept draws, or if its own interval is
    several times narrower. `keywords` go to `sample`.
    """
    if not names or posterior.sizes["chain"] * posterior.sizes["draw"] < _FEWEST_KEPT:
        return True
    quiet = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
    with collected_warnings():
        refit = sample(
            _DRAWS, thin=warm.thin, chains=2, model=model, var_names=names, initvals=warm, **quiet, **keywords
        )
    worst, message = 0.0, ""
    for name in names:
        kept, fresh = (_pooled(draws[name]) for draws in (posterior, refit["posterior"]))
        (low, centre, high), (bottom, median, top) = (np.quantile(x, [_TAIL, 0.5, 1 - _TAIL], 0) for x in (kept, fresh))
        excess = np.maximum.reduce([low - median, median - high, high - low - _MOST_NARROWING * (top - bottom)])
        beyond = excess / np.maximum(high - low, np.finfo(float).tiny ** 0.5)
        if beyond.size and beyond[at := beyond.argmax()] > worst:
            worst, which = beyond[at], "one entry" if beyond.size > 1 else "it"
            message = (
                f"The kept draws of {name!r} no longer fit the data. They put {which} near {centre[at]:.3g}, "
                f"between {low[at]:.3g} and {high[at]:.3g}, and a short refit puts it between {bottom[at]:.3g} and "
                f"{top[at]:.3g}. Check the new rows, and update with `refit=True`."
            )
    if message:
        warn(message)
    return not message


def _pooled(draws: xr.DataArray) -> Floats:
    values = draws.transpose("chain", "draw", ...).to_numpy().astype(float)
    return values.reshape(values.shape[0] * values.shape[1], -1)
