"""One small call of each factory, and the means to evaluate a model's density without compiling."""

from dataclasses import dataclass, field

import numpy as np
from pymc.model.transform.conditioning import remove_value_transforms

from pymc_latent import models

N = 40
_rng = np.random.default_rng(1)
X = _rng.normal(size=(N, 2)) * [1, 3] + [0, 5]
NOISE = _rng.normal(size=N)
LINEAR = X @ [1.0, -0.3] + 2 + NOISE
WALK = np.cumsum(_rng.normal(size=N)) + NOISE
PANEL = WALK[:, None] * [1, 0.5, -1] + _rng.normal(size=(N, 3))
TREND = np.array([[1.0, 1.0], [0.0, 1.0]])


@dataclass
class Case:
    """A factory with its data; each parameter's value when fixed, and the power of y's unit in its own."""

    factory: object
    y: np.ndarray
    fixed: dict
    powers: dict
    options: dict = field(default_factory=dict)

    def __call__(self, y=None, **keywords):
        return self.factory(self.y if y is None else y, **{**self.options, **keywords})

    def in_first_units(self, name, values, unit):
        """Undo the effect on a variable of multiplying y by `unit`."""
        power = self.powers.get(name, 0)
        if isinstance(power, str):
            return values - 2 * np.log(unit)
        return values / unit ** np.asarray(power) if np.any(power) else values


_LINE = {"intercept": 2.0, "beta": [1.0, -0.3], "sigma2": 1.5}
_LINE_POWERS = {"intercept": 1, "beta": 1, "sigma2": 2}

CASES = {
    "regression": Case(models.regression, LINEAR, _LINE, _LINE_POWERS, {"X": X}),
    "tobit": Case(models.tobit, np.maximum(LINEAR, 0), _LINE, _LINE_POWERS, {"X": X}),
    "probit": Case(models.probit, 1.0 * (LINEAR > 0), {"intercept": 2.0, "beta": [1.0, -0.3]}, {}, {"X": X}),
    "ar": Case(models.ar, WALK, {"intercept": 0.1, "rho": [0.5, 0.3], "sigma2": 2.0}, _LINE_POWERS, {"order": 2}),
    "arima": Case(
        models.arima,
        LINEAR,
        _LINE | {"ar": [0.5], "seasonal_ma": [0.3]},
        _LINE_POWERS,
        {"seasonal_order": (0, 0, 1, 4), "X": X},
    ),
    "star": Case(
        models.star,
        WALK,
        {"low": [0.0, 0.5], "high": [0.1, 0.8], "gamma": 2.0, "threshold": 0.0, "sigma2": 2.0},
        {"low": [1, 0], "high": [1, 0], "gamma": -1, "threshold": 1, "sigma2": 2},
    ),
    "markov_switching": Case(
        models.markov_switching,
        NOISE * np.repeat([1, 5], N // 2),
        {"transition": [[0.9, 0.1], [0.2, 0.8]], "intercept": [0.1, 0.0], "sigma2": [1.0, 20.0]},
        _LINE_POWERS,
    ),
    "markov_switching_t": Case(
        models.markov_switching,
        NOISE * np.repeat([1, 5], N // 2),
        {"transition": [[0.9, 0.1], [0.2, 0.8]], "intercept": [0.1, 0.0], "sigma2": [1.0, 20.0], "nu": 4.0},
        _LINE_POWERS,
        {"errors": "t"},
    ),
    "stochastic_volatility": Case(
        models.stochastic_volatility, NOISE, {"mu": 0.0, "phi": 0.9, "sigma": 0.3}, {"mu": "log", "h": "log"}
    ),
    "local_level": Case(
        models.local_level,
        WALK,
        {"obs_var": 1.0, "level_var": 0.8},
        {"obs_var": 2, "level_var": 2, "level": 1},
    ),
    "structural": Case(
        models.structural,
        WALK + LINEAR,
        {"obs_var": 1.0, "level_var": 0.8, "slope_var": 0.01, "seasonal_var": 0.1, "beta": [1.0, -0.3]},
        dict.fromkeys(["obs_var", "level_var", "slope_var", "seasonal_var"], 2)
        | dict.fromkeys(["trend", "level", "slope", "seasonal", "beta", "regression"], 1),
        {"seasonal": 4, "X": X},
    ),
    "dlm": Case(
        models.dlm,
        WALK,
        {"obs_var": 1.0, "state_var": [0.8, 0.01]},
        {"obs_var": 2, "state_var": 2, "state": 1},
        {"F": [1, 0], "G": TREND},
    ),
    "dynamic_factor": Case(
        models.dynamic_factor,
        PANEL,
        {"intercept": 0.0, "loadings": [[1.0], [0.5], [-1.0]], "transition": 0.9, "obs_var": 1.0},
        {"intercept": 1, "loadings": 1, "loadings_diagonal": 1, "loadings_lower": 1, "obs_var": 2},
    ),
}
WITH_UNITS = [name for name in CASES if name != "probit"]
WITH_X = [name for name, case in CASES.items() if "X" in case.options] + ["stochastic_volatility"]


def density(model, terms=None):
    """The log-density of the model, or of the named terms, as a function of untransformed values."""
    plain = remove_value_transforms(model)
    chosen = None if terms is None else [plain[name] for name in terms]
    function = plain.compile_fn(
        plain.logp(chosen), inputs=plain.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )
    return lambda **values: float(function({name: np.asarray(value) for name, value in values.items()}))


def some_point(model, seed=0):
    """Values between 0.2 and 0.8 for the free variables, which every default prior allows."""
    rng = np.random.default_rng(seed)
    shapes = {
        rv.name: [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ())] for rv in model.free_RVs
    }
    point = {name: rng.uniform(0.2, 0.8, shape) for name, shape in shapes.items()}
    if "regime" in point:
        point["regime"] = point["regime"].round().astype(int)
        point["transition"] /= point["transition"].sum(axis=1, keepdims=True)
    return point
