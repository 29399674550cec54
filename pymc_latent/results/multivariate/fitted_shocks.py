"""The errors of a VAR at the fitted times, and the part of the data that each identified shock has caused."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.linear.system import Solver
from pymc_latent.results.multivariate.reduced_form import ReducedForm, in_shock_units, joint_root, on_impact
from pymc_latent.results.svar.orthogonal import carried_rotation

COMPARED_DRAWS = 4
_TOLERANCE = 1e-4  # of a correlation; responses may have been stored in single precision


class FittedShocks:
    """The VAR `form` at each of its fitted rows, with the coefficients and the covariance of that row.

    Attributes
    ----------
    data_rows
        The number of rows that the user's data have, with those that serve only as lags.
    is_complete
        Whether every series is observed in each row.
    varies
        Whether the noise of each equation varies over time.
    """

    def __init__(self, form: ReducedForm) -> None:
        description, equations, self._system = form.over_sample()
        self._future, times = description.future, len(form.rows)
        pairs = [description.fitted_values(each) for each in equations]
        self._values, self._means = (
            Expr(self._future.graph, np.hstack([each.ids[-times:] for each in part]))
            for part in zip(*pairs, strict=True)
        )
        self._noises = [description.fitted_noise(each).at(np.arange(-times, 0)) for each in equations]
        self._places = np.hstack(list(self._system.positions.values()))
        self.is_complete = np.asarray(self._values.known.all(axis=1))
        self.varies = [noise.varies for noise in self._noises]
        self.data_rows = description.data_rows() or times + self._system.longest_lag

    def values(self) -> Floats:
        """Return the data (draws or 1, times, series), with the draws of any missing values."""
        return self._future.values(self._values)

    def errors(self) -> Floats:
        """Return the errors (draws, times, series) of the reduced form: the data, less their means given the past."""
        errors = self._equation_errors()
        for draws, solver in self._system.solvers(1):
            solver.without_lags().propagate(errors.reshape(len(errors), -1, 1)[draws])
        return errors

    def has_covariance(self, impact: Floats) -> bool:
        """Return whether shocks with this `impact` (draws, series, shocks) have the errors' covariance at some time.

        Only the first few draws are compared, and a factor that is common to all the series is ignored.
        """
        *_, root = next(self._batches())
        rotation = np.linalg.solve(root[:COMPARED_DRAWS], impact[: min(len(root), COMPARED_DRAWS), None])
        product = rotation.mT @ rotation
        distance = abs(product / product[..., :1, :1] - np.eye(impact.shape[-1])).max(axis=(-2, -1))
        return bool((distance.min(axis=1) < _TOLERANCE).all())

    def contributions(self, impact: Floats, order: Sequence[int]) -> Floats:
        """Return the sum (draws, times, series, shocks) of the responses to each shock's values up to each time.

        `impact` (draws, series, shocks) identifies the shocks at one date; see `carried_rotation`.
        """
        errors = self._equation_errors()
        result = np.empty((*errors.shape, impact.shape[-1]))
        for draws, solver, own, root in self._batches():
            in_equations = own @ carried_rotation(root, impact[draws], order)
            shocks = np.linalg.inv(in_equations) @ errors[draws, ..., None]
            result[draws] = in_equations * shocks.mT
            solver.propagate(result.reshape(len(result), self._places.size, -1)[draws])
        return result

    def _equation_errors(self) -> Floats:
        errors = self.values() - self._future.values(self._means)
        return np.broadcast_to(errors, (self._future.count, *errors.shape[1:])).copy()

    def _batches(self) -> Iterator[tuple[slice, Solver, Floats, Floats]]:
        """Yield batches of draws with their solver, and the effects of the model's own shocks at each time.

        The effects (draws, times or 1, series, shocks) are those on the equations' errors, and those on the series.
        """
        noises = [in_shock_units(noise.evaluate(self._future), noise.varies) for noise in self._noises]
        for draws, solver in self._system.solvers(self._places.shape[1]):
            own = joint_root([noise.of(draws) for noise in noises])
            shape = draws.stop - draws.start, self._places.size
            yield draws, solver, own, on_impact(solver, shape, self._places, own)
