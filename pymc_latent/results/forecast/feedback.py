"""Conditional forecasts of a `var`."""

import numpy as np

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.models._scope import FactoryCall
from pymc_latent.results.forecast.scenario import rows_to_redraw, simulate
from pymc_latent.results.time.future import Future


class Feedback:
    """A forecast simulator for one model from `pml.models` that has lagged observations or leverage.

    `call` records the data and options with which the model was built. `X` holds the future regressors, and `given` the
    future values on which a VAR's forecast is conditioned.
    """

    def __init__(self, future: Future, call: FactoryCall, X: Floats | None, given: Floats | None = None) -> None:
        self.future, self.call, self.X, self.given = future, call, X, given
        self.order = self._expr("B").shape[0] // call.y.values.shape[1]
        self._parameters: dict[str, Floats] = {}
        self._has_tails = self._has("nu")

    def observations(self) -> Floats:
        """Draw a VAR's future observations, conditional on any future values that the user fixed in `given`.

        The result has shape (draws, steps, series). The fixed values are also informative about missing values near the
        end of the data. Those times are therefore drawn again together with the future, with their observed entries
        held fixed.
        """
        future, m = self.future, self.call.y.values.shape[1]
        again = 0 if self.given is None else rows_to_redraw(self.call.y.values, self._expr("y").shape[0], self.order)
        recent = slice(len(self.call.y) - again, None)
        means = np.zeros((future.count, again + future.steps, m))
        means += self._parameter("intercept")[:, None] if self._has("intercept") else 0
        if self.call.X is not None and self.X is not None:
            means += np.vstack([self.call.X.values[recent], self.X]) @ self._parameter("beta")
        nu = self._parameter("nu").reshape(future.count, 1, -1) if self._has_tails else None
        if self._has("h"):
            h = self._ahead("h", 1)
            h = np.concatenate([future.values(self._expr("h")[:, -again:]), h], axis=-1) if again else h
            roots = np.linalg.inv(self._parameter("U")).mT[:, None] * np.exp(h.mT / 2)[:, :, None]
            roots = roots if nu is None else roots * np.sqrt((nu - 2) / nu)[:, :, None]
        else:
            roots = np.broadcast_to(np.linalg.cholesky(self._parameter("cov"))[:, None], (*means.shape, m))
        past = self._last_values((self.order + again) * m).reshape(future.count, -1, m)[:, : self.order]
        given = None if self.given is None else np.vstack([self.call.y.values[recent], self.given])
        return simulate(self._parameter("B"), roots, means, past, given, future.rng, nu)[:, again:]

    def _last_values(self, count: int) -> Floats:
        """Return the last `count` values of the observed y, with shape (draws, count), as lags for a forecast.

        Missing values are filled with their posterior draws. Several series are flattened one time after another.
        """
        future = self.future
        y = self._expr("y")
        rows = y.shape[0]
        given = self.call.y.values[-rows - self.order : -rows]  # the first lags, which the model's y leaves out
        first = future.graph(np.nan_to_num(given))
        if np.isnan(given).any():
            first = first.replaced(np.isnan(given), self._expr("y_initial"))
        series = future.graph.join([first, y])
        return np.broadcast_to(future.values(series[series.size - count :]), (future.count, count))

    def _has(self, name: str) -> bool:
        return self.call.name_for(name) in self.future.model.named_vars

    def _expr(self, name: str) -> Expr:
        return self.future.now.expr(self.future.model.named_vars[self.call.name_for(name)])

    def _ahead(self, name: str, axis: int) -> Floats:
        """Return the forecast draws already made of a latent series, such as the regimes or the log-variance.

        `name` is the variable's name without the model's prefix, and `axis` is its time axis.
        """
        path = self.future.model.named_vars[self.call.name_for(name)]
        return self.future.ahead(path, axis, path.name)

    def _parameter(self, name: str) -> Floats:
        if name not in self._parameters:
            values = self.future.values(self._expr(name))
            self._parameters[name] = np.broadcast_to(values, (self.future.count, *values.shape[1:]))
        return self._parameters[name]
