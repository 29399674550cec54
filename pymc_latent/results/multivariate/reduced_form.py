"""The reduced form of a VAR, or the state equation of a `KalmanLikelihood`, at each posterior draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.results.linear.equations import LinearEquation, NotLinear, linear_equations
from pymc_latent.results.linear.noise import NoiseDraws
from pymc_latent.results.linear.series import joined_labels
from pymc_latent.results.linear.system import Solver, StackedSystem
from pymc_latent.results.multivariate.description import SeriesDescription
from pymc_latent.results.multivariate.latent_var import latent_equation
from pymc_latent.results.selection import fitted_rows, require_solutions
from pymc_latent.terms.families import Family


class ReducedForm:
    """How the series that `name` selects respond to an impulse, at the horizons up to `steps`.

    Whatever varies in time, such as a volatility or a drifting coefficient, is held at its value at the fitted `time`,
    by default the last. An identification is a choice of impact matrix with the covariance of `impact`, and `respond`
    turns any such matrix into responses.

    Attributes
    ----------
    labels
        The series.
    rows
        The labels of the fitted times that all the series have.
    variables
        The model's variables that hold the series.
    kalman
        The variable, if it is a `KalmanLikelihood`. Its states then come before its series in all arrays.
    """

    def __init__(self, posterior: xr.Dataset, model: Any, name: str | None, steps: int, time: Any = None) -> None:
        self._description = description = SeriesDescription(posterior, model, name, steps + 1, dynamic=True)
        self._future, series = description.future, description.series
        self._arguments, self._time = (posterior, model, name), time
        self.labels, self.kalman = joined_labels(series), None
        self.rows, self.variables = min((each.rows for each in series), key=len), [e.equation.variable for e in series]
        for each in (each for each in series if each.equation.family is Family.KALMAN_LIKELIHOOD):
            if len(series) > 1:
                raise NotLinear(f"the model has other series beside {each.name!r}. Choose one with `name`")
            self.kalman = each.equation.variable
        self._latent = latent_equation(description.dynamics, series[0].equation) if len(series) == 1 else None
        wanted = [each.equation for each in series]
        self._equations = [self._latent] if self._latent else linear_equations(self._future, wanted, among=())
        self._system = StackedSystem(self._future, self._equations, steps + 1)
        self._first_step = StackedSystem(self._future, self._equations, 1)
        self._shown = len(self.labels) if self._latent else self._first_step.unknowns.size  # the others are lags
        self._row, graph = -1, self._future.graph
        if time is not None:
            if len(rows := fitted_rows(series[0].rows, time)) != 1:
                raise ValueError(f"`time` must be one label, but {time!r} selects {len(rows)}.")
            self._row = int(rows[0])
        reads = self._system.coefficients
        if self.kalman is not None:
            self._noises = [self._equations[0].noise]  # the errors of measurement are no shocks
            reads = graph.join([reads, *self._noises[0].parts.values()])
            system = StateSpace(*self.kalman.owner.op.dist_params(self.kalman.owner)[:-1])
            require_solutions(self._future.values(self._future.now.expr(system.P)))
        elif self._latent:
            self._noises = [self._latent.noise]
            reads = graph.join([reads, *self._latent.noise.parts.values()])
        else:
            self._noises = [description.fitted_noise(each) for each in self._equations]
        drifts = description.hold(reads, self._row)
        if time is not None and not drifts and not any(noise.varies for noise in self._noises):
            raise ValueError("`time` is for a model with volatility. This one has the same responses at every time.")

    def impact(self) -> Floats:
        """Return the responses (draws, series, shocks) at horizon 0 to the model's own orthogonal shocks."""
        row = np.array([0 if self.kalman is not None or self._latent else self._row])
        root = joint_root(
            [in_shock_units(noise.at(row).evaluate(self._future), noise.varies) for noise in self._noises]
        )
        impact = np.zeros((self._future.count, self._first_step.unknowns.size, root.shape[-1]))
        impact[:, : root.shape[-2]] = root[:, 0]
        for draws, solver in self._first_step.solvers(impact.shape[-1]):
            solver.propagate(impact[draws])
        return impact[:, : self._shown]

    def respond(self, impact: Floats) -> Floats:
        """Return the responses (draws, horizons, series, shocks) that follow `impact` (draws, series, shocks)."""
        count, size, shocks = impact.shape
        responses = np.zeros((count, self._system.unknowns.size, shocks))
        responses[:, :size] = impact
        for draws, solver in self._system.solvers(shocks):
            solver.propagate(responses[draws], first_step=1)
        return responses.reshape(count, -1, self._first_step.unknowns.size, shocks)[:, :, :size]

    def error_responses(self) -> Floats:
        """Return the responses (draws, horizons, series, series) to an error of one in each series."""
        size = self._shown
        return self.respond(np.broadcast_to(np.eye(size), (self._future.count, size, size)))

    def lag_matrices(self) -> Floats:
        """Return the coefficients (draws, lags, series, series) of the reduced form, with a row for each equation."""
        reach = len(self.rows) // 2 + 1
        if self._latent:  # its states hold all the lags
            lags = self._first_step.unknowns.size - self._shown + 1
        elif (lags := max(self._over(reach)._system.longest_lag, 1)) == reach:
            raise NotLinear("the series depend on all their past, as differences do in an error-correction model")
        responses = self._over(lags).error_responses()
        matrices = responses[:, 1:].copy()
        for lag in range(1, lags):  # the response at a horizon is that lag's matrix, plus what shorter lags pass on
            matrices[:, lag] -= (matrices[:, :lag] @ responses[:, lag:0:-1]).sum(axis=1)
        return matrices

    def over_sample(self) -> tuple[SeriesDescription, list[LinearEquation], StackedSystem]:
        """Return the series' description, equations and system, with a step and its coefficients for each of `rows`."""
        if self._latent:
            raise NotLinear("the series of this VAR are latent, and only their impulse responses are supported")
        description = SeriesDescription(*self._arguments, len(self.rows), dynamic=True)
        equations = linear_equations(description.future, [each.equation for each in description.series], among=())
        system = StackedSystem(description.future, equations, len(self.rows))
        description.hold(system.coefficients, np.arange(-len(self.rows), 0))
        return description, equations, system

    def _over(self, steps: int) -> "ReducedForm":
        return ReducedForm(*self._arguments, steps, self._time)


def in_shock_units(noise: NoiseDraws, varies: bool) -> NoiseDraws:
    """Return `noise` with shocks of variance one. Student-t errors keep their unit of scale unless it `varies`."""
    if not varies:
        return noise
    if (standardised := noise.with_unit_variance()) is None:
        warn("At some draws the Student-t errors have no variance, so the shocks are of one unit of scale.")
    return standardised or noise


def joint_root(noises: Sequence[NoiseDraws]) -> Floats:
    """Return the block diagonal matrix (draws, times, entries, shocks) that maps equations' shocks to their errors.

    An axis of draws or times may have length 1.
    """
    blocks = [block for noise in noises for block in np.moveaxis(noise.mixing * noise.scale[..., None, :], 2, 0)]
    leading = np.broadcast_shapes(*(block.shape[:2] for block in blocks))
    rows, columns = (np.cumsum([0, *(block.shape[axis] for block in blocks)]) for axis in (-2, -1))
    root = np.zeros((*leading, rows[-1], columns[-1]))
    for k, block in enumerate(blocks):
        root[..., rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = block
    return root


def on_impact(solver: Solver, shape: tuple[int, int], places: Ids, errors: Floats) -> Floats:
    """Return the effects within each step of `errors` (draws, steps, entries, k) in the equations at `places`.

    They differ from the errors where one series depends on the current value of another. `shape` has the solver's
    numbers of draws and unknowns. If the effects are the same at every step, only the first is returned.
    """
    values = np.zeros((*shape, errors.shape[-1]))
    values[:, places] = errors
    solver.without_lags().propagate(values)
    effects = values[:, places]
    return effects[:, :1] if (effects == effects[:, :1]).all() else effects
