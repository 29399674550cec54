"""The reduced form of a VAR, or the state equation of a `KalmanLikelihood`, at each posterior draw."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_latent.data.notices import warn
from pymc_latent.distributions.state_space import StateSpace
from pymc_latent.graph.expression import Floats
from pymc_latent.results.linear.equations import NotLinear, linear_equations
from pymc_latent.results.linear.noise import Noise, NoiseDraws
from pymc_latent.results.linear.series import joined_labels
from pymc_latent.results.linear.system import StackedSystem
from pymc_latent.results.multivariate.description import SeriesDescription
from pymc_latent.results.selection import fitted_rows, require_solutions
from pymc_latent.results.time.future import Future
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
    kalman
        The variable, if it is a `KalmanLikelihood`. Its states then come before its series in all arrays.
    """

    def __init__(self, posterior: xr.Dataset, model: Any, name: str | None, steps: int, time: Any = None) -> None:
        self._description = description = SeriesDescription(posterior, model, name, steps + 1, dynamic=True)
        self._future, series = description.future, description.series
        self.labels, self.kalman = joined_labels(series), None
        for each in (each for each in series if each.equation.family is Family.KALMAN_LIKELIHOOD):
            if len(series) > 1:
                raise NotLinear(f"the model has other series beside {each.name!r}. Choose one with `name`")
            self.kalman = each.equation.variable
        self._equations = linear_equations(self._future, [each.equation for each in series], among=())
        self._system = StackedSystem(self._future, self._equations, steps + 1)
        self._first_step = StackedSystem(self._future, self._equations, 1)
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
        else:
            self._noises = [description.fitted_noise(each) for each in self._equations]
        drifts = description.hold(reads, self._row)
        if time is not None and not drifts and not any(noise.varies for noise in self._noises):
            raise ValueError("`time` is for a model with volatility. This one has the same responses at every time.")

    def impact(self) -> Floats:
        """Return the responses (draws, series, shocks) at horizon 0 to the model's own orthogonal shocks."""
        row = np.array([0 if self.kalman is not None else self._row])
        roots = [_as_matrix(_in_standard_deviations(self._future, noise, row)) for noise in self._noises]
        impact = np.zeros((self._future.count, self._first_step.unknowns.size, sum(r.shape[-1] for r in roots)))
        first_shock = 0
        for root, places in zip(roots, self._first_step.positions.values(), strict=False):
            impact[:, places[0], first_shock : first_shock + root.shape[-1]] = root
            first_shock += root.shape[-1]
        for draws, solver in self._first_step.solvers(impact.shape[-1]):
            solver.propagate(impact[draws])
        return impact

    def respond(self, impact: Floats) -> Floats:
        """Return the responses (draws, horizons, series, shocks) that follow `impact` (draws, series, shocks)."""
        count, size, shocks = impact.shape
        responses = np.zeros((count, self._system.unknowns.size, shocks))
        responses[:, :size] = impact
        for draws, solver in self._system.solvers(shocks):
            solver.propagate(responses[draws], first_step=1)
        return responses.reshape(count, -1, size, shocks)


def _in_standard_deviations(future: Future, noise: Noise, rows: Any) -> NoiseDraws:
    """Evaluate `noise` at `rows`, with shocks of variance one. Constant Student-t errors keep their unit of scale."""
    draws = noise.at(rows).evaluate(future)
    if not noise.varies:
        return draws
    if (standardised := draws.with_unit_variance()) is None:
        warn("At some draws the Student-t errors have no variance, so the shocks are of one unit of scale.")
    return standardised or draws


def _as_matrix(noise: NoiseDraws) -> Floats:
    """Return the block diagonal matrix (draws, entries, shocks) that maps the shocks of one time to its errors."""
    blocks = (noise.mixing * noise.scale[..., None, :])[:, 0]
    draws, vectors, m, shocks = blocks.shape
    return (blocks[:, :, :, None] * np.eye(vectors)[:, None, :, None]).reshape(draws, vectors * m, vectors * shocks)
