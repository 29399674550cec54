"""Forecast a model's time-indexed variables, from the description of its dynamics and the future of its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import FactoryCall, recorded_calls
from pymc_latent.results.bounds import is_constraint
from pymc_latent.results.forecast.inputs import find_inputs, name_inputs, read_input
from pymc_latent.results.scenarios.scenario import Scenario
from pymc_latent.results.time.dynamics import STATE_BOUNDS, Dynamics
from pymc_latent.results.time.families import naming
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.simulation import simulate
from pymc_latent.terms.families import Family, family


@dataclass(frozen=True)
class Prediction:
    """The forecast draws of one variable, with its dimension names.

    `axis` is the time axis, not counting the leading axis of draws, and `length` is its length in the fitted model.
    """

    draws: Floats
    dims: tuple[str, ...]
    axis: int
    length: int


class Forecaster:
    """Draws the future values of a fitted model's variables, once for each posterior draw.

    The method `run` stores the results in the dict `predictions`.
    """

    def __init__(self, future: Future, X: Any, scenario: Scenario | None = None) -> None:
        self.future, self.model = future, future.model
        self.predictions: dict[str, Prediction] = {}
        self.labels: dict[str, pd.Index] = {}  # of the dimensions that the model does not have
        self.dates: list[pd.Index] = []  # the indexes of the future regressors
        self.scenario = scenario
        self._calls = {call.name_for("y"): call for call in recorded_calls(self.model)}
        for name in self._calls:
            if name not in self.model.named_vars:
                raise ValueError(f"Cannot forecast {name!r}: it has no observation to continue from.")
        self.dynamics = Dynamics(future, {call.dim for call in self._calls.values()})
        self._inputs = find_inputs(self.model)
        self._lags = {data for data, _ in self.dynamics.feedback.sources}
        self._given = self._take_inputs(name_inputs(X, self._inputs, self.model, self._lags))

    def run(self, names: list[str] | None) -> None:
        """Forecast the variables `names` and what they need, or all time-indexed variables if `names` is None."""
        dynamics, future = self.dynamics, self.future
        subjects = self.scenario.subjects(dynamics) if self.scenario else []
        variables = dynamics.variables if names is None else dynamics.needed([*self._look_up(names), *subjects])
        for variable in variables:
            if variable.name in self._calls:
                self._require_inputs(self._calls[variable.name])
        dynamics.describe(variables)
        for equation in dynamics.equations:
            self._require_data(equation.variable.name, equation.dist)
        states = self.scenario.simulate(dynamics) if self.scenario else simulate(dynamics, dynamics.equations)

        equations = {equation.variable: equation for equation in dynamics.equations}
        derived = set(ancestors(self.model.deterministics))  # a residual among them has its series there
        for variable in variables:
            if variable in states:
                self._add_states(variable, states[variable])
            if variable in equations and not (equations[variable].is_residual and variable in derived):
                self._add(variable, equations[variable].axis, future.values(equations[variable].ahead))
            elif variable not in dynamics.dists and (names is None or variable.name in names):
                with naming(variable):
                    self._continue_deterministic(variable)
        self._add_data(names)
        for potential in self.model.potentials:
            self._check_potential(potential)

    def draws(self, name: str) -> Floats:
        """Return the forecast of the variable `name` with one row for each posterior draw, even if it is constant."""
        draws = self.predictions[name].draws
        return np.broadcast_to(draws, (self.future.count, *draws.shape[1:]))

    def extended_input(self, name: str) -> Floats | None:
        """Return the past and the future rows of a factory's input, such as "X", or None if it has no future."""
        return np.concatenate([self._inputs[name].past, self._given[name]]) if name in self._given else None

    def _look_up(self, names: list[str]) -> list[Any]:
        dists = self.dynamics.dists
        states = {self._states_name(v): v for v, dist in dists.items() if family(dist) is Family.KALMAN_LIKELIHOOD}
        known = states | {variable.name: variable for variable in self.dynamics.variables}
        known |= {data.name: data for data in self._lags if data in self.model.data_vars}
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"`var_names` has {unknown[0]!r}, which is not among {list(known)}.")
        return [known[name] for name in names]

    def _check_potential(self, potential: Any) -> None:
        """Warn or raise if a `pm.Potential` involves a series being forecast, since the forecast ignores it.

        If the potential is a hard constraint that would extend to the future values, raise a ValueError. Otherwise
        warn.
        """
        series = [v for v in ancestors([potential]) if v in self.dynamics.dists and v in self.future.extended]
        if series and is_constraint(self.model, potential) and self.future.changes(potential):
            raise ValueError(
                f"Cannot forecast {series[0].name!r}: the potential {potential.name!r} bounds it, and the future "
                f"would be drawn without that bound. {STATE_BOUNDS}"
            )
        if series:
            warn(
                f"The potential {potential.name!r} depends on the series {series[0].name!r}. It has shaped the "
                "posterior, but it is not applied to the future.",
            )

    def _take_inputs(self, given: Mapping[str, Any]) -> dict[str, Floats]:
        values = {}
        for name, data in ((name, self._inputs[name]) for name in given):
            steps, has_lags = self.future.steps, data.call is None and data.tensors[0] in self._lags
            values[name], axis, index = read_input(name, data, given[name], steps, self.dynamics.time_dims, has_lags)
            for tensor in data.tensors:
                if has_lags and np.isnan(values[name]).any():
                    self.dynamics.feedback.partial[tensor] = values[name]
                else:
                    self.future.replace(tensor, np.concatenate([data.past, values[name]], axis=axis))
            if data.dims and (dim := data.dims[axis]):
                self.dynamics.time_dims.add(dim)
            if index is not None:
                self.dates.append(index)
        return values

    def _continue_deterministic(self, variable: Any) -> None:
        future, name = self.future, variable.name
        if not variable.ndim:
            return
        if (axis := future.growing_axis(variable, name)) is not None:
            self._add(variable, axis, future.ahead(variable, axis, name))
        elif self.dynamics.time_dims.intersection(self.dynamics.dims(variable)):
            raise future.refusal(name, [variable], "it does not grow with the series")

    def _add_data(self, names: list[str] | None) -> None:
        """Add the future of each `pm.Data` that is among `names`, or by default of those that are no mere observations.

        So a model of differences or logarithms also forecasts the levels.
        """
        future, feedback = self.future, self.dynamics.feedback
        drawn = future.graph.join(equation.ahead for equation in self.dynamics.equations if not equation.is_residual)
        taken = {data for response in feedback.responses.values() for data in response.data}
        for data, axis in feedback.time_axes.items():
            is_wanted = data in taken and future.is_complete(data) if names is None else data.name in names
            if is_wanted and data in self.model.data_vars:
                ahead = future.split(data, axis, data.name).expr
                if names is not None or not (ahead.known | np.isin(ahead.ids, drawn.ids)).all():
                    self._add(data, axis, future.values(ahead))

    def _require_inputs(self, call: FactoryCall) -> None:
        needed = [name for name, data in self._inputs.items() if data.call is call]
        if absent := [name for name in needed if name not in self._given]:
            how = "X" if len(self._inputs) == 1 else f"X={{{', '.join(f'{name!r}: ...' for name in needed)}}}"
            raise ValueError(
                f"Cannot forecast {call.name_for('y')!r}: it needs the future of {absent[0]!r}. "
                f"Pass {how}, with {self.future.steps} rows."
            )

    def _require_data(self, owner: str, dist: Any) -> None:
        """Raise a ValueError if `dist` uses a `pm.Data` with a single time point, and its future was not supplied.

        Such an array would otherwise be broadcast over the forecast steps as if it were constant.
        """
        for name, data in self._inputs.items():
            timed = [n for n, dim in zip(data.past.shape, data.dims, strict=False) if dim in self.dynamics.time_dims]
            if timed == [1] and name not in self._given and data.tensors[0] in ancestors([dist]):
                raise self.future.refusal(owner, data.tensors, f"it needs the future of {name!r}")

    def _add(self, variable: Any, axis: int, draws: Floats) -> None:
        length = self.future.now.shape(variable)[axis]
        if "float" in variable.dtype or not (draws % 1).any():  # whole data may have a model with fractions
            draws = draws.astype(variable.dtype, copy=False)
        self.predictions[variable.name] = Prediction(draws, self.dynamics.dims(variable), axis, length)

    def _states_name(self, variable: Any) -> str:
        call = self._calls.get(variable.name)
        return f"{variable.name}_states" if call is None else call.name_for("states")

    def _add_states(self, variable: Any, draws: Floats) -> None:
        call, name = self._calls.get(variable.name), self._states_name(variable)
        dim = f"{name}_dim_1"
        if call is not None and call.states is not None:
            dim = dim if call.name_for("state") in self.model.coords else call.name_for("state")
            self.labels[dim] = call.states
        length = self.future.now.shape(variable)[0]
        self.predictions[name] = Prediction(draws, (self.dynamics.dims(variable)[0], dim), 0, length)
