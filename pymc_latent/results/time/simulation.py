"""Draw the future of a model from its equations, each as far ahead as its parameters are known."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.data.arguments import require_memory
from pymc_latent.data.notices import warn
from pymc_latent.graph.evaluate import python_calls
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import LOCATIONS, draw_ahead, draw_location, naming, with_location
from pymc_latent.results.time.future import Future, Window
from pymc_latent.results.time.leverage import CorrelatedShock
from pymc_latent.results.time.paths import PATHS, kalman_ahead, last_kalman_state

_ROUNDS_TO_KEEP = 8  # after so many steps with lags, what later steps need of them is stored
_COPIES = 3  # of the draws that a forecast holds in memory at once


def simulate(dynamics: Dynamics, equations: Sequence[Equation]) -> dict[Any, Floats]:
    """Draw and record the future of some equations of `dynamics`, and return the states of any `KalmanLikelihood`."""
    simulation = Simulation(dynamics.future, equations, [each for each in dynamics.leverages if each.path in equations])
    simulation.run()
    return simulation.states


class Simulation:
    """Draws the leaves of `equations`, and records them in `future`, where any expression of them can be evaluated.

    Without lags, each variable is drawn for all steps at once. Variables that feed back into their own parameters or
    each other's take turns. `states` holds the future states (draws, steps, m) of each `KalmanLikelihood`.
    """

    def __init__(
        self, future: Future, equations: Sequence[Equation], leverages: Sequence[CorrelatedShock] = ()
    ) -> None:
        self.future, self.states = future, dict[Any, Floats]()
        self._leverages = leverages
        self._drawn = dict.fromkeys(equations, 0)  # the number of steps so far
        self._errors: dict[Equation, Floats] = {}
        self._has_nan = False

    def run(self) -> None:
        future, drawn = self.future, self._drawn
        size = _COPIES * future.count * sum(equation.ahead.size for equation in drawn)
        require_memory(size, f"A forecast of {future.steps:,} steps", "Lower `steps` or `paths`, or pass fewer draws.")
        reads = {equation: equation.reads() for equation in drawn}
        parameters = future.graph.join(parameter.expr for equation in drawn for parameter in equation.parameters)
        future.keep_calls(parameters, self._unknown())
        rounds = itertools.count(1)
        for leverage in self._leverages:
            future.record(leverage.path.during(0, 1), leverage.draw(future)[:, None])
            drawn[leverage.path] = 1
        while unfinished := [equation for equation, count in drawn.items() if count < future.steps]:
            before = dict(drawn)
            for equation in unfinished:
                waiting = future.graph.descendants(self._unknown())
                start, stop = drawn[equation], int(np.append(waiting[reads[equation]].any(axis=1), True).argmax())
                if stop > start:
                    with naming(equation.variable):
                        draws = self._draw(equation, Window(future, start, stop), waiting)
                    future.record(equation.during(start, stop), draws)
                    drawn[equation] = stop
                    self._warn_of_nan(equation, draws)
            if drawn == before:
                raise _circular(unfinished[0])
            if next(rounds) % _ROUNDS_TO_KEEP == 0:
                done = future.graph.join(equation.during(0, count) for equation, count in drawn.items())
                future.keep_states(parameters, done, self._unknown())

    def _unknown(self) -> Expr:
        """Return the leaves that are still to be drawn."""
        return self.future.graph.join(equation.during(count) for equation, count in self._drawn.items())

    def _warn_of_nan(self, equation: Equation, draws: Floats) -> None:
        if not self._has_nan and np.isnan(draws).any():
            self._has_nan = True  # what depends on these draws follows
            warn(
                f"Some draws of the forecast of {equation.variable.name!r} are NaN. Its parameters overflow, or are "
                "not defined for some future values, as the logarithm of a negative lag is not."
            )

    def _draw(self, equation: Equation, window: Window, waiting: Mask) -> Floats:
        """Draw one variable over the steps of `window`. `waiting` marks the nodes that cannot be evaluated yet."""
        future, spec, axis, name = self.future, equation.spec, equation.axis, equation.variable.name
        if equation.family in PATHS:
            return PATHS[equation.family](window, equation.dist, equation.before(window.start), name)
        if spec is None:
            return self._kalman(equation, window)
        location = LOCATIONS.get(equation.family)
        if location is not None and not window.start and window.steps < future.steps:
            others = [parameter for k, parameter in enumerate(equation.parameters) if k != location]
            if not any(waiting[parameter.expr.ids].any() for parameter in others):
                # Only the mean has lags, so one factorisation of a covariance serves all steps.
                self._errors[equation] = draw_ahead(Window(future, 0, future.steps), with_location(spec), axis, name)
        if equation not in self._errors:
            return draw_ahead(window, spec, axis, name)
        errors = self._errors[equation].take(np.arange(window.start, window.stop), axis + 1)
        return draw_location(window, spec, axis, name) + errors

    def _kalman(self, equation: Equation, window: Window) -> Floats:
        variable = equation.variable
        if window.start:
            earlier = self.states[variable]
        else:
            earlier = last_kalman_state(self.future, equation.dist, equation.past)[:, None]
        states, draws = kalman_ahead(window, equation.dist, earlier[:, -1], variable.name)
        self.states[variable] = np.concatenate([earlier[:, : window.start], states], axis=1)
        return draws


def _circular(equation: Equation) -> ValueError:
    """Return the error for a variable whose next step waits for itself."""
    start = f"Cannot forecast {equation.variable.name!r}: "
    if calls := python_calls(Expr(equation.past.graph, equation.reads())):
        return ValueError(
            f"{start}its lags pass through {calls[0]}, and so does not show which times enter each result. Write them "
            "as slices, as in `data[:-1]`."
        )
    return ValueError(
        f"{start}its parameters at one time depend on observations of that time or a later one, which depend on it in "
        "turn. Write each time in terms of earlier ones, with the data in ascending order of time."
    )
