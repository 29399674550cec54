"""Find a model's time-indexed variables, and forecast each after those on which it depends."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.models._scope import FactoryCall, copied_calls, factory_calls
from pymc_latent.reading.recursions import recursion_inputs
from pymc_latent.results.bounds import is_constraint, narrows_support
from pymc_latent.results.forecast.families import draw_ahead, read_spec, time_axis
from pymc_latent.results.forecast.feedback import Feedback, fed_back_names, has_feedback
from pymc_latent.results.forecast.future import Future
from pymc_latent.results.forecast.inputs import continue_trends, find_inputs, name_inputs, read_input
from pymc_latent.results.forecast.paths import PATHS, kalman_ahead
from pymc_latent.results.forecast.scenario import read_scenario
from pymc_latent.results.matching import dims_of
from pymc_latent.terms.families import Family, family

_KALMAN = Family.KALMAN_LIKELIHOOD
_STATE_BOUNDS = (
    "State the bound in a distribution, such as `pm.Truncated`, `pm.HalfNormal` or, for censored data, "
    "`pm.Censored`. Or leave out of `var_names` all that depends on it."
)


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

    The method `run` forecasts one variable at a time, each after the variables that it depends on, and stores the
    results in the dict `predictions`.
    """

    def __init__(self, future: Future, X: Any, given: Any = None) -> None:
        self.future, self.model = future, future.model
        self.predictions: dict[str, Prediction] = {}
        self.labels: dict[str, pd.Index] = {}  # of the dimensions that the model does not have
        self.dates: list[pd.Index] = []  # the indexes of the future regressors
        self.scenario_dates: list[pd.Index] = []
        self._calls = {call.name_for("y"): call for call in factory_calls(self.model)}
        self._dists = self._distributions()
        self._inputs = find_inputs(self.model)
        self._time_dims = {call.dim for call in self._calls.values()}
        for variable, dist in self._dists.items():
            if family(dist) in (*PATHS, _KALMAN):
                self._time_dims.add(self._dims(variable)[dist.ndim - dist.owner.op.ndim_supp])
        self._shocks = {} if self._time_dims else self._shocks_with_their_dims()
        self._time_dims |= set(self._shocks.values())
        self.ordered_dims = set(self._time_dims)  # the dims of paths and factories; others grow only with a `pm.Data`
        self._given = self._take_inputs(name_inputs(X, self._inputs, self.model))
        self._scenario = None if given is None else self._take_scenario(given)
        for dim in self._time_dims & set(self.model.dim_lengths):
            length = self.model.dim_lengths[dim]
            future.replace(length, np.asarray(future.now(length) + future.steps))
        continue_trends(future)

    @property
    def paths(self) -> list[Any]:
        """The model's free variables that are latent paths, or the shocks of a `cumsum` or `scan` over time."""
        return [rv for rv in self.model.free_RVs if family(rv) in PATHS or rv in self._shocks]

    def _shocks_with_their_dims(self) -> dict[Any, str]:
        """Map each free variable that holds the shocks of a `cumsum` or `scan` over time to its time dimension.

        A recursion is taken to run over time if its input has exactly one named dimension, and an observed variable has
        that dimension too.
        """
        dims = self.model.named_vars_to_dims
        observed = {dim for rv in self._dists if rv not in self.model.free_RVs for dim in dims.get(rv.name, ())}
        shocks = {rv: dims.get(rv.name, ()) for rv in recursion_inputs(self.model)}
        return {rv: own[0] for rv, own in shocks.items() if len(own) == 1 and own[0] in observed}

    def run(self, names: list[str] | None) -> None:
        """Forecast the variables `names` and their ancestors, or all time-indexed variables if `names` is None."""
        model = self.model
        variables = [v for v in model.named_vars.values() if v in self._dists or v in model.deterministics]
        if names is not None:
            states = {self._states_name(v): v for v, dist in self._dists.items() if family(dist) == _KALMAN}
            known = states | {variable.name: variable for variable in variables}
            if unknown := [name for name in names if name not in known]:
                raise ValueError(f"`var_names` has {unknown[0]!r}, which is not among {list(known)}.")
            needed = set(ancestors([known[name] for name in names]))
            variables = [variable for variable in variables if variable in needed]
        self._require_records(variables)
        self._use_stored(variables)
        for variable in variables:
            try:
                if variable in self._dists:
                    self._continue_random(variable)
                elif names is None or variable.name in names:
                    self._continue_deterministic(variable)
            except NotImplementedError as error:
                raise ValueError(
                    f"Cannot forecast {variable.name!r}: {str(error).rstrip('.')}. Write it with pm.AR, a "
                    "random walk, StatePath or a distribution of PyMC's own, or leave it out of `var_names`."
                ) from error
        for potential in model.potentials:
            self._check_potential(potential)

    def draws(self, name: str) -> Floats:
        """Return the forecast of the variable `name` with one row for each posterior draw, even if it is constant."""
        draws = self.predictions[name].draws
        return np.broadcast_to(draws, (self.future.count, *draws.shape[1:]))

    def extended_input(self, name: str) -> Floats | None:
        """Return the past and the future rows of a factory's input, such as "X", or None if it has no future."""
        return np.concatenate([self._inputs[name].past, self._given[name]]) if name in self._given else None

    def _require_records(self, variables: list[Any]) -> None:
        """Raise a ValueError if a forecast needs the lag or leverage information that was lost in copying the model.

        With lags or leverage, earlier observations feed back into later values. Forecasting then needs the data and
        options that the function in `pml.models` recorded when it built the model. A copy, as from `model.copy()` or
        `pm.do`, may no longer match that record. `variables` are the variables to be forecast, and the error is raised
        only if one of them receives such feedback.
        """
        lost = {name for call in copied_calls(self.model) for name in fed_back_names(call)}
        for variable in (v for v in variables if v.name in lost):
            raise ValueError(f"Cannot forecast {variable.name!r}: earlier observations feed back into it.")

    def _check_potential(self, potential: Any) -> None:
        """Warn or raise if a `pm.Potential` involves a series being forecast, since the forecast ignores it.

        If the potential is a hard constraint that would extend to the future values, raise a ValueError. Otherwise
        warn.
        """
        series = [v for v in ancestors([potential]) if v in self._dists and v in self.future.extended]
        if series and is_constraint(self.model, potential) and self.future.changes(potential):
            raise ValueError(
                f"Cannot forecast {series[0].name!r}: the potential {potential.name!r} bounds it, and the future "
                f"would be drawn without that bound. {_STATE_BOUNDS}"
            )
        if series:
            warn(
                f"The potential {potential.name!r} depends on the series {series[0].name!r}. It has shaped the "
                "posterior, but it is not applied to the future.",
            )

    def _distributions(self) -> dict[Any, Any]:
        """Map each of the model's random variables to the distribution from which its future is drawn.

        A partly observed variable appears once, under the user's name for it, with the distribution of its missing
        part.
        """
        model, dists = self.model, {rv: rv for rv in self.model.basic_RVs}
        for whole in model.deterministics:
            seen, unseen, equation = (
                model.named_vars.get(f"{whole.name}_{part}") for part in ("observed", "unobserved", "equation")
            )
            if seen is None and whole.name in self._calls:  # every row of a `var` has a gap
                seen = equation
            if seen in model.observed_RVs and unseen in model.free_RVs:
                dists[whole] = unseen.owner.inputs[0] if family(unseen) is Family.PARTLY_OBSERVED else unseen
                for part in (seen, unseen, equation if whole.name in self._calls else None):
                    dists.pop(part, None)
        for name in self._calls:
            if name not in model.named_vars:
                raise ValueError(f"Cannot forecast {name!r}: it has no observation to continue from.")
        return dists

    def _take_inputs(self, given: Mapping[str, Any]) -> dict[str, Floats]:
        values = {}
        for name, data in ((name, self._inputs[name]) for name in given):
            values[name], axis, index = read_input(name, data, given[name], self.future.steps, self._time_dims)
            for tensor in data.tensors:
                self.future.replace(tensor, np.concatenate([data.past, values[name]], axis=axis))
            if data.dims and (dim := data.dims[axis]):
                self._time_dims.add(dim)
            if index is not None:
                self.dates.append(index)
        return values

    def _take_scenario(self, given: Any) -> Floats:
        calls = [call for call in self._calls.values() if call.factory == "var"]
        if len(calls) != 1:
            raise ValueError(f"`given` needs a model with one `models.var`, but this has {len(calls)}.")
        values, self.scenario_dates = read_scenario(given, calls[0].y, self.future.steps)
        return values

    def _use_stored(self, variables: list[Any]) -> None:
        """Let the forecast use the saved draws of deterministics whose inputs were not saved during sampling.

        Such deterministics cannot be recomputed from the posterior. Only two kinds of `variables` are treated in this
        way: series with imputed missing values, and deterministics that depend on no time series.
        """
        timed = self.future.extended | {
            variable
            for variable, dist in self._dists.items()
            if family(dist) in PATHS
            or variable not in self.model.free_RVs
            or self._time_dims.intersection(self._dims(variable))
        }
        for variable in variables:
            imputed = variable in self._dists and variable not in self.model.basic_RVs
            if imputed or (variable not in self._dists and timed.isdisjoint(ancestors([variable]))):
                self.future.use_stored(variable)

    def _continue_random(self, variable: Any) -> None:
        future, dist, name = self.future, self._dists[variable], variable.name
        past, kind = future.now.expr(variable), family(dist)
        axis = dist.ndim - dist.owner.op.ndim_supp
        call = self._calls.get(name)
        if call is not None:
            self._require_inputs(call)
        if call is not None and has_feedback(call):
            axis, draws = 0, self._feedback(call).observations()
        elif (levered := self._call_with_leverage_on(name)) is not None:
            draws = self._feedback(levered).log_variances()
        elif kind == _KALMAN:
            states, draws = kalman_ahead(future, dist, past, name)
            self._add_states(variable, states)
        elif kind in PATHS:
            if self.model.rvs_to_transforms.get(variable) is not None:
                raise NotImplementedError("its transform confines the path, which then has no known future")
            draws = PATHS[kind](future, dist, past, name)
        elif (found := self._independent(variable, dist)) is not None:
            axis, draws = found
        else:
            return
        future.extend(variable, axis, draws)
        self._add(variable, axis, draws)

    def _call_with_leverage_on(self, name: str) -> FactoryCall | None:
        """If `name` is the log-variance of a volatility model with leverage, return how that model was built.

        The result is the record of the call to `models.stochastic_volatility`, or None for any other variable.
        """
        levered = (call for call in self._calls.values() if call.options.get("leverage"))
        return next((call for call in levered if call.name_for("h") == name), None)

    def _independent(self, variable: Any, dist: Any) -> tuple[int, Floats] | None:
        """Forecast a variable that is conditionally independent over time, and return its time axis and draws.

        Return None if the variable has no time axis.
        """
        future, name = self.future, variable.name
        named = [axis for axis, dim in enumerate(self._dims(variable)) if dim in self._time_dims]
        parents = [v for v in self.model.basic_RVs if v is not dist and v.name != f"{name}_observed"]
        sizes = set(self.model.dim_lengths.values())
        driven = not (future.extended - sizes).isdisjoint(ancestors(dist.owner.inputs, blockers=parents))
        if not variable.ndim or not (named or driven):
            return None
        self._require_data(name, dist)
        lifted = variable is not dist and dist in self.model.free_RVs
        spec = read_spec(future, dist, future.now.shape(variable) if lifted else None)
        axis = named[0] if named else time_axis(future, spec, name)
        if axis is not None:
            if variable is dist and narrows_support(future.now, self.model, variable):
                raise ValueError(
                    f"Cannot forecast {name!r}: its transform confines it, and the future would be drawn without "
                    f"that bound. {_STATE_BOUNDS}"
                )
            return axis, draw_ahead(future, spec, axis, name)
        if variable in self.model.free_RVs:
            return None
        tensors = [tensor for tensor, _ in spec.parameters()]
        raise future.refusal(name, tensors, "it does not grow with the series on which it depends")

    def _continue_deterministic(self, variable: Any) -> None:
        future, name = self.future, variable.name
        if not variable.ndim:
            return
        if (axis := future.growing_axis(variable, name)) is not None:
            self._add(variable, axis, future.ahead(variable, axis, name).astype(variable.dtype))
        elif self._time_dims.intersection(self._dims(variable)):
            raise future.refusal(name, [variable], "it does not grow with the series")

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
            timed = [n for n, dim in zip(data.past.shape, data.dims, strict=False) if dim in self._time_dims]
            if timed == [1] and name not in self._given and data.tensors[0] in ancestors([dist]):
                raise self.future.refusal(owner, data.tensors, f"it needs the future of {name!r}")

    def _feedback(self, call: FactoryCall) -> Feedback:
        return Feedback(self.future, call, self._given.get(call.name_for("X")), self._scenario)

    def _dims(self, variable: Any) -> tuple[str, ...]:
        return dims_of(self.model, variable.name, variable.ndim)

    def _add(self, variable: Any, axis: int, draws: Floats) -> None:
        length = self.future.now.shape(variable)[axis]
        self.predictions[variable.name] = Prediction(draws, self._dims(variable), axis, length)

    def _states_name(self, variable: Any) -> str:
        call = self._calls.get(variable.name)
        return f"{variable.name}_states" if call is None else call.name_for("states")

    def _add_states(self, variable: Any, draws: Floats) -> None:
        call, name = self._calls.get(variable.name), self._states_name(variable)
        dim = f"{name}_dim_1"
        if call is not None:
            dim = dim if call.name_for("state") in self.model.coords else call.name_for("state")
            self.labels[dim] = call.options["states"]
        length = self.future.now.shape(variable)[0]
        self.predictions[name] = Prediction(draws, (self._dims(variable)[0], dim), 0, length)
