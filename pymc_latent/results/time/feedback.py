"""Feed the future of observed variables back into the arrays that hold their lags."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.time.future import LAGS_AS_SLICES, Future
from pymc_latent.results.time.lags import Futures, continue_data, find_responses, regressors, skips_first_time
from pymc_latent.results.time.shifted import ShiftedData, by_time, continue_shifted, find_echoes, find_shifts


class LagFeedback:
    """The lags of a model whose observed variables are `observed`. `time_dims` names dimensions known to be time.

    Attributes
    ----------
    responses
        The observed variables whose own data also supply lags, as the graph shows.
    shifted
        The other arrays with columns that repeat an observed variable at some lag, as their values show.
    partial
        The future of arrays that hold lags and other columns, with NaN for the lags. Set it before `extend`.
    ahead
        After `extend`, the time axis and the future leaves of each variable that is fed back.
    """

    def __init__(self, future: Future, observed: Collection[Any], time_dims: Collection[str]) -> None:
        self.future = future
        self.responses = {response.variable: response for response in find_responses(future, time_dims)}
        entries = {variable: self.past(variable) for variable in observed if variable.ndim}
        self._observations = {variable: np.where(past.known, past.value, np.nan) for variable, past in entries.items()}
        self._regressors = self._other_regressors()
        found = {data: find_shifts(values, self._observations) for data, values in self._regressors.items()}
        self.shifted: dict[Any, ShiftedData] = {data: each for data, each in found.items() if each is not None}
        self.partial: dict[Any, Floats] = {}
        self.ahead: Futures = {}

    @property
    def sources(self) -> list[tuple[Any, Any]]:
        """The pairs of an array that holds lags and a variable from which its future follows."""
        pairs = [(data, variable) for variable, response in self.responses.items() for data in response.data]
        return pairs + [(data, shift.variable) for data, each in self.shifted.items() for shift in each.shifts]

    @property
    def time_axes(self) -> dict[Any, int]:
        """After `extend`, the time axis of each variable that is fed back, and of each array that holds its lags."""
        axes = {variable: axis for variable, (axis, _) in self.ahead.items()}
        for response in (response for variable, response in self.responses.items() if variable in self.ahead):
            axes |= response.data
        return axes | {data: found.axis for data, found in self.shifted.items()}

    def past(self, variable: Any) -> Expr:
        """Return the fitted entries of a variable, or those of its series if it is a residual."""
        return self.future.now.expr(self.responses[variable].value if variable in self.responses else variable)

    def extend(self) -> None:
        """Extend the arrays that hold lags, except those whose whole future has been given."""
        future = self.future
        self._drop_given()
        future.windows.update(self._window_lengths())
        if self.responses:
            self.ahead = continue_data(future, list(self.responses.values()), self.partial)
        for variable in [v for v, each in self.responses.items() if not each.is_fed_back and v not in self.ahead]:
            del self.responses[variable]  # it can be forecast without its data
        for data, found in self.shifted.items():
            series = {shift.variable: self._whole(shift.variable, shift.axis) for shift in found.shifts}
            continue_shifted(future, data, found, series, self.partial.get(data))

    def leaves(self, variable: Any, axis: int) -> Expr:
        """Return the leaves for a variable's future along `axis`: those that are fed back, or else new ones."""
        if variable not in self.ahead and variable not in self.responses:
            return self.future.new_leaves(self.past(variable), axis)
        self.require_recoverable(variable)
        if self.ahead[variable][0] != axis:
            raise ValueError(f"Cannot forecast {variable.name!r}: its lags do not run along its time axis.")
        return self.ahead[variable][1]

    def require_recoverable(self, variable: Any) -> None:
        """Raise a ValueError if `variable` has lags, but its future does not determine that of its data."""
        if variable in self.responses and variable not in self.ahead:
            raise ValueError(
                f"Cannot forecast {variable.name!r}: the model takes lags from "
                f"{_label(next(iter(self.responses[variable].data)))}, whose next values do not follow from those of "
                "its observations. These must run in ascending order to the end of the data, as `data[1:]` does, or be "
                "their differences, ratios or logarithms. Or pass the future of the data in X."
            )

    def _other_regressors(self) -> dict[Any, Floats]:
        """Return the values of the arrays that enter parameters time by time, and that no response is taken from."""
        shape = max((values.shape for values in self._observations.values()), key=max, default=None)
        taken = {data for response in self.responses.values() for data in response.data}
        arrays = [] if shape is None else [data for data in regressors(self.future, shape) if data not in taken]
        values = {data: self.future.now(data) for data in arrays}
        return {data: each.astype(float) for data, each in values.items() if isinstance(each, np.ndarray) and each.size}

    def _drop_given(self) -> None:
        """Stop feeding the forecast back into arrays whose whole future was given, and warn if they hold lags."""
        future, held = self.future, {}
        for variable, response in list(self.responses.items()):
            if future.extended.issuperset(response.data):
                del self.responses[variable]
                data, axis = next(iter(response.data.items()))
                if skips_first_time(future, response.value, data, axis):
                    held[data] = variable, "Leave it out of X to feed the forecast back."
        for data, values in ((data, values) for data, values in self._regressors.items() if data in future.extended):
            exact = self.shifted.pop(data, None)
            if (found := exact or find_echoes(values, self._observations)) is None:
                continue
            advice = "To feed the forecast back, put NaN for those lags, or leave out an array of lags alone."
            for shift in found.shifts:
                is_longer = values.shape[found.axis] > self._observations[shift.variable].shape[shift.axis]
                if 0 < (shift.lag or is_longer) < future.steps:  # a longer lag has been observed at every step
                    held[data] = shift.variable, advice if exact and data in future.model.data_vars else LAGS_AS_SLICES
        for data, (variable, advice) in held.items():
            warn(
                f"X has the future of {_label(data)}, which holds lags of {variable.name!r}. Each step is predicted "
                f"from the values given, and not from the forecast, so the intervals are too narrow. {advice}"
            )

    def _window_lengths(self) -> set[int]:
        """Return the numbers of times that the observed variables have, except those that cover only a few."""
        shape = self.future.now.shape
        if not self.responses:
            return {max(values.shape) for values in self._observations.values()}
        whole = [response for response in self.responses.values() if self.past(response.variable).known.all()]
        times = [(shape(data)[axis], shape(each.value)) for each in whole for data, axis in each.data.items()]
        return {length for most, own in times for length in own if most / 2 <= length <= most}

    def _whole(self, variable: Any, axis: int) -> Expr:
        """Return the past and the future leaves (times, m) of an observed variable, and note that it is fed back."""
        self.ahead[variable] = axis, (leaves := self.leaves(variable, axis))
        return Expr(leaves.graph, by_time(np.concatenate([self.past(variable).ids, leaves.ids], axis), axis))


def _label(data: Any) -> str:
    return "an array" if data.name is None else repr(data.name)
