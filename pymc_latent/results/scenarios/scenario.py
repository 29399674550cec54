"""Forecast a model conditional on a scenario, in three stages.

First come the variables that do not depend on the scenario's linear equations, such as volatilities. Then those
equations are drawn given the scenario, with the last fitted states. Whatever depends on them is drawn last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_latent.data.future import Horizon
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.linear.equations import LinearEquation, NotLinear, linear_equations, read_by
from pymc_latent.results.linear.series import ObservedSeries, joined_labels, observed_series
from pymc_latent.results.linear.system import StackedSystem
from pymc_latent.results.scenarios.conditioning import Unattainable, draw_given
from pymc_latent.results.scenarios.drivers import DrivingShocks
from pymc_latent.results.scenarios.last_states import LastStates, kalman_start
from pymc_latent.results.scenarios.reading import read_scenario
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.simulation import simulate


class Scenario:
    """The future values `given` by the user, for a forecast from the draws `posterior`.

    They are brought about by the shocks `drivers`, or by default by all.
    """

    def __init__(self, given: Any, posterior: xr.Dataset, drivers: DrivingShocks | None = None) -> None:
        self._given, self._posterior, self._drivers = given, posterior, drivers
        self._driven = [] if drivers is None else drivers.variables
        self._dates: list[pd.Index] = []  # the row indexes that came with the values

    def subjects(self, dynamics: Dynamics) -> list[Any]:
        """Return the variables to which the scenario may refer: those that it names, or else all that are observed."""
        observed = [variable for variable in dynamics.dists if variable not in dynamics.model.free_RVs]
        keys = self._given if isinstance(self._given, Mapping | pd.DataFrame) else ()
        named = [dynamics.model.named_vars.get(key) for key in keys]
        are_series = all(each is not None and not set(ancestors([each])).isdisjoint(observed) for each in named)
        return [*named, *self._driven] if named and are_series else observed

    def simulate(self, dynamics: Dynamics) -> dict[Any, Floats]:
        """Draw and record the future of all the equations, and return the states of any `KalmanLikelihood`."""
        series = observed_series(dynamics)
        if not series:
            raise ValueError(
                "`given` fixes future values of observed series, but the model has none that run over time."
            )
        values, self._dates = read_scenario(self._given, series, dynamics)
        fixed = {each: own for each, own in zip(series, values, strict=True) if not np.isnan(own).all()}
        if not fixed:
            return simulate(dynamics, dynamics.equations)
        try:
            return self._simulate_given(dynamics, fixed)
        except NotLinear as reason:
            raise ValueError(
                f"Cannot condition the forecast on `given`, since {reason}. A scenario needs a model that is linear in "
                "its states and lags, with normal or Student-t errors."
            ) from None

    def check_dates(self, horizon: Horizon) -> None:
        """After `simulate`, raise a ValueError unless any dates of the values are the first ones of the `horizon`."""
        for dates in self._dates:
            try:
                replace(horizon, steps=len(dates)).labels([dates])
            except ValueError:
                raise ValueError(
                    f"The rows of `given` must be the first of the forecast, from {horizon.labels()[0]} on, but they "
                    f"run from {dates[0]} to {dates[-1]}. Give one row for each step. Put NaN in those that are free."
                ) from None

    def _simulate_given(self, dynamics: Dynamics, fixed: dict[ObservedSeries, Floats]) -> dict[Any, Floats]:
        future, graph, wanted = dynamics.future, dynamics.future.graph, [each.equation for each in fixed]
        wanted += [each for each in dynamics.equations if each.variable in self._driven]
        linear = linear_equations(future, wanted, dynamics.equations)
        _require_linear(dynamics, linear)
        last = LastStates(dynamics, self._posterior, graph.join(each.mean for each in linear))
        sources = {each.source for each in linear}
        if related := [each for each in dynamics.equations if each.variable in last.variables and each not in sources]:
            linear = linear_equations(future, [*wanted, *related], dynamics.equations)
            _require_linear(dynamics, linear)
        reads = graph.join([*(each.mean for each in linear), *map(_parameters, dynamics.equations)])
        starts = last.starts(reads) + [kalman_start(future, each) for each in linear if each.last_state is not None]
        start = graph.join(each.leaves for each in starts)
        system = StackedSystem(future, linear, future.steps, start)

        earlier, later = _stages(dynamics, linear, start)
        states = simulate(dynamics, earlier)
        equations = {each.source: each for each in linear if each.last_state is None}
        own = [equations[each.equation] for each in fixed]
        places = np.hstack([system.positions[each] for each in own])
        values = np.hstack([_on_linear_scale(*pair) for pair in zip(own, fixed.values(), strict=True)])
        step, column = np.nonzero(~np.isnan(values))
        try:
            draws = draw_given(future, system, starts, places[step, column], values[step, column], self._drivers)
        except Unattainable as stuck:
            label = joined_labels(list(fixed)).tolist()[column[stuck.position]]
            if self._drivers is not None:
                raise ValueError(
                    f"`given` fixes {label!r} at step {step[stuck.position] + 1}, but the shocks {self._drivers.names} "
                    "cannot move it there: they have no effect on it by then, or the values before it use them up. "
                    "Name more shocks, or put NaN in its place."
                ) from None
            raise ValueError(
                f"`given` fixes {label!r} at step {step[stuck.position] + 1}, but no shock can move it there: the "
                "model and the values before it already determine it. Put NaN in its place."
            ) from None

        future.record(start, draws[:, : start.size])
        exact = dict(zip(own, fixed.values(), strict=True))
        for each, positions in system.positions.items():
            drawn = np.exp(draws[:, positions]) if each.is_logarithm else draws[:, positions]
            if each.last_state is not None:
                states[each.source.variable] = drawn
            else:
                future.record(
                    each.leaves, np.where(np.isnan(exact[each]), drawn, exact[each]) if each in exact else drawn
                )
        return states | simulate(dynamics, later)


def _require_linear(dynamics: Dynamics, linear: Sequence[LinearEquation]) -> None:
    """Raise `NotLinear` unless the means are linear, and the errors depend on none of the equations' values."""
    future, sources = dynamics.future, [each.source for each in linear]
    StackedSystem(future, linear, future.steps)
    _, later = _stages(dynamics, linear, future.graph.join([]))
    for each in linear:
        for culprit in read_by(future.graph.join(each.noise.parts.values()), [*sources, *later]):
            raise NotLinear(f"the variance of {each.name!r} depends on {culprit.variable.name!r}")
    for leverage in (leverage for leverage in dynamics.leverages if leverage.path in sources):
        raise NotLinear(f"the last observation depends on the next shock of {leverage.path.variable.name!r}")


def _stages(dynamics: Dynamics, linear: Sequence[LinearEquation], start: Expr) -> tuple[list[Equation], list[Equation]]:
    """Split the other equations into those that depend on neither `linear` nor `start`, and those that do."""
    graph, sources = start.graph, {each.source for each in linear}
    others, later = [each for each in dynamics.equations if each not in sources], set[Equation]()
    while True:
        moving = graph.descendants(graph.join([start, *(each.ahead for each in (*sources, *later))]))
        if (found := {each for each in others if moving[_parameters(each).ids].any()}) == later:
            return [each for each in others if each not in later], [each for each in others if each in later]
        later = found


def _parameters(equation: Equation) -> Expr:
    return equation.ahead.graph.join(parameter.expr for parameter in equation.parameters)


def _on_linear_scale(equation: LinearEquation, values: Floats) -> Floats:
    if not equation.is_logarithm:
        return values
    if (values <= 0).any():
        raise ValueError(f"`given` has {values[values <= 0][0]:g} for {equation.name!r}, which is log-normal.")
    return np.log(values)
