"""Calls the user's `build` on one window of a backtest, with those rows of its regressors and other inputs."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pymc as pm
import xarray as xr

from pymc_latent.data.containers import as_frame, count_axes, read_array, read_table
from pymc_latent.data.labels import are_positions
from pymc_latent.data.notices import collected_warnings
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.backtest.observations import require_window
from pymc_latent.results.backtest.windows import BuildData, Windows
from pymc_latent.results.updating.meaning import changed_likelihood, likelihoods
from pymc_latent.sampling.batch.fit import build_model
from pymc_latent.storing.calls import decisions_of, keeping, repeatable_calls


@dataclass(frozen=True, eq=False)
class WindowBuilder:
    """The user's function `build`, with the `keywords` that are the same at every origin."""

    build: Callable[..., Any]
    keywords: dict[str, Any]

    def __call__(self, window: BuildData) -> Any:
        """Return the model of one window, after checking that it observes that window's rows."""
        model = self.unchecked(window)
        if isinstance(model, pm.Model):
            require_window(model, read_table(window.y, "y").values)
        return model

    def unchecked(self, window: BuildData) -> Any:
        """Call `build` on copies of the window's rows, since it may change them."""
        keywords = self.keywords | {name: rows.copy() for name, rows in window.inputs.items()}
        by_position = "X" in keywords and "X" not in inspect.signature(self.build).parameters
        return self.build(window.y.copy(), *([keywords.pop("X")] if by_position else []), **keywords)

    def quietly(self, window: BuildData) -> Any:
        """Return the model of one window without the warnings of `build`, which each fit has already reported."""
        with collected_warnings():
            return build_model(self.unchecked, window)


def sort_arguments(
    build: Any, y: Any, X: Any, sizes: Mapping[str, Any], keywords: Mapping[str, Any]
) -> tuple[WindowBuilder, dict[str, Any]]:
    """Split the arguments for `build` into those that are the same at every origin, and inputs, which run over time.

    `X` and the `sizes`, which are the exposure and the trials, are inputs unless they are None or one number. Any of
    the other `keywords`, or of those of a `functools.partial`, is an input if it holds numbers and is as long as `y`.
    """
    if not callable(build):
        raise TypeError(f"`build` must be a function from a series to a model, not {type(build).__name__}.")
    is_dict = isinstance(X, Mapping) and not isinstance(X, xr.Dataset)
    named = [*(X.items() if is_dict else [("X", X)]), *sizes.items()]
    by_row = {name: value for name, value in named if value is not None}
    _require_accepted(build, [name for name in (*by_row, *keywords) if name != "X"])
    rows = len(as_frame(y, "y").data)
    bound = build.keywords if isinstance(build, functools.partial) else {}
    inputs = {name: value for name, value in {**bound, **keywords}.items() if _has_rows(value, rows)}
    inputs |= {name: value for name, value in by_row.items() if name == "X" or count_axes(value)}
    fixed = {name: value for name, value in {**keywords, **by_row}.items() if name not in inputs}
    if isinstance(build, functools.partial):  # so that the later rows stay behind when `build` is sent to a worker
        build = functools.partial(build.func, *build.args, **{k: v for k, v in bound.items() if k not in inputs})
    return WindowBuilder(build, fixed), inputs


def seasonal_period(builder: WindowBuilder, window: BuildData) -> tuple[float | None, bool]:
    """Return the seasonal period of the model for `window`, and whether that model reads the labels of its rows.

    The period is None if the model records none, or if building it fails.
    """
    try:
        model = builder.quietly(window)
    except Exception:  # the fit reports it
        return None, False
    calls = (call for call in recorded_calls(model) if call.period)
    return next(((call.period, not are_positions(call.y.rows)) for call in calls), (None, False))


def redefined_variable(builder: WindowBuilder, windows: Windows) -> str | None:
    """Return an observed variable whose earlier rows `build` models otherwise between two refits, or None.

    The parameters of a fit then do not apply to the origins after it.
    """
    for refit in windows.refits():
        for last in windows.updated_from(refit)[-1:]:
            try:
                fitted = builder.quietly(windows[refit])
                with keeping(decisions_of(repeatable_calls(fitted))):
                    later = builder.quietly(windows[last])
            except Exception:  # the fit or the update reports it
                continue
            if name := changed_likelihood(likelihoods(fitted), likelihoods(later)):
                return name
    return None


def _require_accepted(build: Callable[..., Any], names: list[str]) -> None:
    parameters = inspect.signature(build).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in (name for name in names if name not in parameters):
            raise TypeError(f"`backtest` passes {name!r} on to `build`, which has no such keyword.")


def _has_rows(value: Any, rows: int) -> bool:
    """Return whether `value` is an array, list or frame of numbers with this many rows."""
    try:
        table = read_array(value, "it") if count_axes(value) > 2 else read_table(value, "it")
    except (TypeError, ValueError, NotImplementedError):
        return False
    return len(table) == rows
