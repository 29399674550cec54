"""Tests whether parameters keep their meaning on longer data, as `update(refit=False)` and a backtest need.

They do if the same values give the earlier rows the same distribution. They do not if a regressor is standardised anew,
or if the model centres its lags by `data.mean()`.
"""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import is_random
from pymc_latent.graph.errors import Unreadable, faults_as_unreadable
from pymc_latent.graph.expression import Floats, Graph
from pymc_latent.graph.translate import Translator
from pymc_latent.results.matching import Groups

_ROUNDING = 1e-6  # as a share of an argument's range; data may be held in single precision
_MOST_REVISED = 0.5  # the share of the earlier rows that may change, as a revision changes some


@dataclass(frozen=True, eq=False)
class LikelihoodAtPoint:
    """An observed variable's `values`, and its distribution's `arguments` (by position) at an arbitrary point."""

    values: Floats
    arguments: dict[int, Floats]


def likelihoods(model: Any, fitted: Groups | None = None) -> dict[str, LikelihoodAtPoint]:
    """Evaluate each observed variable's distribution, at values that are the same in any model with these names.

    With `fitted`, the groups of an earlier result, the model's data and dimensions are put back to that result's.
    Whatever cannot be evaluated is left out.
    """
    numbers, found = Translator(Graph(), _as_fitted(model, fitted or {})), {}
    observed: Mapping[Any, Any] = (fitted or {}).get("observed_data", {})
    for rv in (variable for variable in model.named_vars.values() if variable in model.basic_RVs):
        with _if_readable():
            if rv in model.free_RVs:
                numbers.define(rv, _arbitrary(rv, numbers.shape(rv)))
            elif rv.name in observed:
                numbers.define(rv, np.asarray(observed[rv.name]))
            else:
                numbers.define(rv, numbers(model.rvs_to_values[rv]))
    for rv in model.observed_RVs:
        with _if_readable():
            found[rv.name] = LikelihoodAtPoint(np.asarray(numbers(rv), float), {})
            for position, argument in enumerate(_arguments(rv, model)):
                with _if_readable():
                    found[rv.name].arguments[position] = np.asarray(numbers(argument), float)
    return found


def changed_likelihood(before: Mapping[str, LikelihoodAtPoint], after: Mapping[str, LikelihoodAtPoint]) -> str | None:
    """Return the name of an observed variable whose earlier rows have another distribution `after`, or None.

    A variable whose rows do not begin with the earlier ones, as in a rolling window, cannot be compared.
    """
    for name in (name for name in after if name in before):
        old, new = before[name], after[name]
        if _changed_share(old.values, new.values) is None or _has_changed(old.values, new.values):
            continue
        if any(_has_changed(old.arguments[k], new.arguments[k]) for k in old.arguments.keys() & new.arguments.keys()):
            return name
    return None


def _has_changed(old: Floats, new: Floats) -> bool:
    return (_changed_share(old, new) or 0.0) > _MOST_REVISED


def _changed_share(old: Floats, new: Floats) -> float | None:
    """Return the share of the rows of `old` that differ in `new`. It is None unless that is longer, or one number."""
    if old.ndim != new.ndim or not old.size or np.less(new.shape, old.shape).any():
        return None
    grown = np.greater(new.shape, old.shape)
    if not grown.any() and old.size > 1:  # such as the covariance of a first state, which is a prior
        return None
    again, finite = new[tuple(slice(length) for length in old.shape)], old[np.isfinite(old)]
    allowed = _ROUNDING * (np.ptp(finite) or np.abs(finite).max()) if finite.size else 0.0
    differs = ~np.isclose(old, again, rtol=0, atol=allowed, equal_nan=True)
    return float(differs.any(axis=tuple(np.flatnonzero(~grown))).mean())


def _as_fitted(model: Any, groups: Groups) -> dict[Any, Any]:
    data = groups.get("constant_data", ())
    givens = {variable: data[variable.name].to_numpy() for variable in model.data_vars if variable.name in data}
    givens = _shortened_sources(model, groups.get("observed_data", {})) | givens
    sizes = {dim: size for group in groups.values() for dim, size in group.sizes.items()}
    return givens | {length: np.asarray(sizes[dim]) for dim, length in model.dim_lengths.items() if dim in sizes}


def _shortened_sources(model: Any, observed: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return each `pm.Data` from which observations are taken, less the rows that they have gained since `observed`.

    PyMC 6 does not store such data in a result.
    """
    numbers, found = Translator(Graph(), {}), {}
    for rv in (rv for rv in model.observed_RVs if rv.name in observed):
        with _if_readable():
            shape = numbers.shape(value := model.rvs_to_values[rv])
            gains = np.subtract(shape, observed[rv.name].shape)
            for data in set(model.data_vars).intersection(ancestors([value])) if (gains > 0).any() else ():
                axis = int(np.argmax(np.greater_equal(numbers.shape(data), shape[gains.argmax()])))
                found[data] = np.delete(numbers(data), np.s_[-gains.max() :], axis)
    return found


def _arbitrary(rv: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return values between 0.2 and 0.8 that depend only on a variable's name and position, or zeros if discrete."""
    if "float" not in rv.dtype:
        return np.zeros(shape, rv.dtype)
    angles = np.tensordot(np.sqrt(2 + np.arange(len(shape))), np.indices(shape), 1)
    return np.asarray(0.5 + 0.3 * np.sin(zlib.crc32(rv.name.encode(errors="replace")) + angles))


def _arguments(rv: Any, model: Any) -> Iterator[Any]:
    """Yield the real-valued inputs of a distribution, and those of any that it wraps, as `pm.Censored` does."""
    for argument in rv.owner.inputs:
        if is_random(argument) and argument not in model.basic_RVs:
            yield from _arguments(argument, model)
        elif "float" in getattr(argument.type, "dtype", ""):
            yield argument


@contextlib.contextmanager
def _if_readable() -> Iterator[None]:
    with contextlib.suppress(Unreadable), faults_as_unreadable(), np.errstate(all="ignore"):
        yield
