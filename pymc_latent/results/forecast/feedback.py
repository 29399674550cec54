"""Forecasts for the models in `pml.models` whose future depends on past observations, by lags or leverage.

The PyMC graphs of these models hold the lagged observations as constants, and so cannot be run forward. The recursion
is instead rebuilt from the data and options that were recorded, as a `FactoryCall`, when the model was built.
"""

import numpy as np
from scipy.special import expit

from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.models._scope import FactoryCall
from pymc_latent.results.forecast.future import Future
from pymc_latent.results.forecast.scenario import rows_to_redraw, simulate

# A grid for the log of a Student-t error's latent precision. For a smooth density, a sum over an even grid converges
# geometrically.
_LOG_PRECISIONS = np.arange(-400, 81) * 0.05


def has_feedback(call: FactoryCall) -> bool:
    """Return whether a model from `pml.models` must be forecast by simulating its recursion step by step.

    That is so if it is autoregressive, is Markov-switching, or has leverage. `call` records how the model was built.
    """
    return call.factory in ("ar", "star", "markov_switching") or bool(
        call.options.get("lags") or call.options.get("leverage")
    )


def fed_back_names(call: FactoryCall) -> list[str]:
    """Return the names of the variables whose future depends on earlier observations, in a ready-made model.

    `call` records how a function in `pml.models` built the model. The variables are y if the model has lags, and both y
    and the log-variance h if it has leverage.
    """
    if call.options.get("leverage"):
        return [call.name_for("y"), call.name_for("h")]
    is_static = call.factory == "markov_switching" and not call.options["order"]
    return [call.name_for("y")] if has_feedback(call) and not is_static else []


class Feedback:
    """A forecast simulator for one model from `pml.models` that has lagged observations or leverage.

    `call` records the data and options with which the model was built. `X` holds the future regressors, and `given` the
    future values on which a VAR's forecast is conditioned.
    """

    def __init__(self, future: Future, call: FactoryCall, X: Floats | None, given: Floats | None = None) -> None:
        self.future, self.call, self.X, self.given = future, call, X, given
        self.order = max(call.options.get(key, 0) for key in ("order", "delay", "lags"))
        self._parameters: dict[str, Floats] = {}
        self._has_tails = call.options.get("errors") == "t"
        self._switching = call.options.get("switching", ())
        if self._switching:
            self._regimes = self._ahead("regime", 0).astype(np.int64)

    def log_variances(self) -> Floats:
        """Draw the future log-variances h (draws, steps) of a stochastic volatility model with leverage.

        The first future shock to h is drawn given the last observed return, with which it is correlated.
        """
        future = self.future
        mu, phi, sigma = map(self._parameter, ("mu", "phi", "sigma"))
        h = future.values(self._expr("h")[-1])
        shocks = future.rng.standard_normal((future.steps, future.count))
        if self.order or not np.isnan(self.call.y.values[-1]):
            # The return's error is rho times the volatility shock, plus an independent part with variance `rest`.
            error, rho = self._last_residual() * np.exp(-h / 2), self._parameter("rho")
            rest = (1 - rho**2) * self._error_variance(error, rho)
            total = rho**2 + rest
            shocks[0] = rho * error / total + np.sqrt(rest / total) * shocks[0]
        path = []
        for shock in shocks:
            h = mu + phi * (h - mu) + sigma * shock
            path.append(h)
        return np.stack(path, axis=1)

    def observations(self) -> Floats:
        """Draw the future observations y, with shape (draws, steps), or (draws, steps, series) for a VAR."""
        if self.call.factory == "var":
            return self._vector_observations()
        future, p, volatile = self.future, self.order, self.call.factory == "stochastic_volatility"
        errors = self._volatile_errors() if volatile else future.rng.standard_normal((future.count, future.steps))
        if self._has_tails and not volatile:
            nu = self._parameter("nu")[:, None]
            errors *= np.sqrt(nu / future.rng.chisquare(nu, errors.shape))
        y = np.hstack([self._last_values(p), errors])
        for t in range(future.steps):
            if not volatile:
                y[:, p + t] *= np.sqrt(self._in_regime("sigma2", t))
            y[:, p + t] += self._mean(y[:, : p + t], self.X, t)
        return y[:, p:]

    def _vector_observations(self) -> Floats:
        """Draw a VAR's future observations, conditional on any future values that the user fixed in `given`.

        The result has shape (draws, steps, series). The fixed values are also informative about missing values near the
        end of the data. Those times are therefore drawn again together with the future, with their observed entries
        held fixed.
        """
        future, m = self.future, self.call.y.values.shape[1]
        again = 0 if self.given is None else rows_to_redraw(self.call.y.values, self._expr("y").shape[0], self.order)
        recent = slice(len(self.call.y) - again, None)
        means = np.zeros((future.count, again + future.steps, m))
        means += self._parameter("intercept")[:, None] if self.call.options["intercept"] else 0
        if self.call.X is not None and self.X is not None:
            means += np.vstack([self.call.X.values[recent], self.X]) @ self._parameter("beta")
        nu = self._parameter("nu").reshape(future.count, 1, -1) if self._has_tails else None
        if self.call.options["volatility"]:
            h = self._ahead("h", 1)
            h = np.concatenate([future.values(self._expr("h")[:, -again:]), h], axis=-1) if again else h
            roots = np.linalg.inv(self._parameter("U")).mT[:, None] * np.exp(h.mT / 2)[:, :, None]
            roots = roots if nu is None else roots * np.sqrt((nu - 2) / nu)[:, :, None]
        else:
            roots = np.broadcast_to(np.linalg.cholesky(self._parameter("cov"))[:, None], (*means.shape, m))
        past = self._last_values((self.order + again) * m).reshape(future.count, -1, m)[:, : self.order]
        given = None if self.given is None else np.vstack([self.call.y.values[recent], self.given])
        return simulate(self._parameter("B"), roots, means, past, given, future.rng, nu)[:, again:]

    def _mean(self, past: Floats, X: Floats | None, t: int) -> Floats:
        """Return the mean (draws,) of the observation that follows `past` (draws, times), with regressors X[t].

        In a Markov-switching model, the parameters are those of the regime at forecast step `t`.
        """
        if self.call.factory == "star":
            low, high, gamma, threshold = map(self._parameter, ("low", "high", "gamma", "threshold"))
            weight = expit(gamma * (past[:, -self.call.options["delay"]] - threshold))[:, None]
            mixed = (1 - weight) * low + weight * high
            intercept, coefficients = mixed[:, 0], mixed[:, 1:]
            return intercept + _dot_lags(coefficients, past)
        mean = self._in_regime("intercept", t) if self.call.options["intercept"] else np.zeros(len(past))
        if self.order:
            name = "lag_beta" if self.call.factory == "stochastic_volatility" else "rho"
            mean = mean + _dot_lags(self._in_regime(name, t), past)
        return mean if X is None else mean + self._in_regime("beta", t) @ X[t]

    def _last_residual(self) -> Floats:
        """Return the last observation minus its conditional mean, for each posterior draw."""
        y = self._last_values(self.order + 1)
        return y[:, -1] - self._mean(y[:, :-1], None if self.call.X is None else self.call.X.values, -1)

    def _volatile_errors(self) -> Floats:
        """Draw the future errors exp(h / 2) e (draws, steps) of a stochastic volatility model, given the future h.

        With leverage, the last error is correlated with a shock to h beyond the horizon, which is drawn here.
        """
        future, h = self.future, self._ahead("h", 0)
        errors = future.rng.standard_normal(h.shape)
        if self._has_tails:
            nu = self._parameter("nu")[:, None]
            errors *= np.sqrt((nu - 2) / future.rng.chisquare(nu, h.shape))
        if self.call.options["leverage"]:
            mu, phi, sigma, rho = (self._parameter(key)[:, None] for key in ("mu", "phi", "sigma", "rho"))
            shocks = (h[:, 1:] - mu - phi * (h[:, :-1] - mu)) / sigma
            shocks = np.hstack([shocks, future.rng.standard_normal((future.count, 1))])
            errors = rho * shocks + np.sqrt(1 - rho**2) * errors
        return np.exp(h / 2) * errors

    def _error_variance(self, error: Floats, rho: Floats) -> Floats:
        """Draw the latent mixing variance of the last return's Student-t error, in a model with leverage.

        The standardised return `error` is `rho` times the next shock to the log-variance, plus an independent Student-t
        part. That part is a scale mixture of normals, so given its mixing variance the shock has a normal conditional
        distribution. The variance is drawn on a grid, given `error`. For normal errors it is 1.
        """
        if not self._has_tails:
            return np.ones(1)
        nu, rho, precision = self._parameter("nu")[:, None], rho[:, None], np.exp(_LOG_PRECISIONS)
        variances = (nu - 2) / nu / precision
        total = rho**2 + (1 - rho**2) * variances
        log_weights = (nu * (_LOG_PRECISIONS - precision) - np.log(total) - error[:, None] ** 2 / total) / 2
        # The Gumbel-max trick: the argmax after adding Gumbel noise is a draw with these weights.
        chosen = (log_weights + self.future.rng.gumbel(size=log_weights.shape)).argmax(axis=1)
        return variances[np.arange(len(chosen)), chosen]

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

    def _in_regime(self, name: str, t: int) -> Floats:
        """Return the posterior draws of the parameter `name` that apply at forecast step `t`.

        For a Markov-switching parameter, each draw takes the value for the regime that was simulated for that draw at
        step `t`. Any other parameter's draws are the same at every step.
        """
        values = self._parameter(name)
        return values[np.arange(len(values)), self._regimes[:, t]] if name in self._switching else values


def _dot_lags(coefficients: Floats, y: Floats) -> Floats:
    """Return coefficients[0] y[-1] + coefficients[1] y[-2] + ... for each draw, where draws are the first axis."""
    return (coefficients * y[:, ::-1][:, : coefficients.shape[1]]).sum(axis=1)
