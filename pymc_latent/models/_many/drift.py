"""The coefficients of a time-varying VAR, which follow random walks whose steps are shrunk towards zero."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latent.data.table import Array
from pymc_latent.models import _defaults as defaults
from pymc_latent.models._parameters import (
    POSITIVE,
    Prior,
    broadcast,
    check_shape,
    fixed_value,
    normal_parameters,
    parameter,
    refuse_unused,
)
from pymc_latent.models._predictor import total
from pymc_latent.models._scope import check_unused, dims_shape
from pymc_latent.storing.calls import decided

# The prior scale of `drift_scale`. A drift of about sqrt(12 / n) of these units is the least that n rows can detect.
_SCALE = 0.3

Start: TypeAlias = Sequence[Any] | None  # the mean and standard deviation of a normal prior


def drifting_coefficients(time_varying: bool, steps: dict[str, Prior], scale: Prior) -> dict[str, Prior]:
    """Return the entries of `steps` for the coefficients that drift, and refuse any keyword that would have no effect.

    `steps` has the user's argument `{name}_drift` for each of the model's sets of coefficients.
    """
    if not time_varying:
        keywords = {f"{name}_drift": given for name, given in steps.items()}
        refuse_unused("without time_varying=True", drift_scale=scale, **keywords)
        return {}
    if all(given is not None for given in steps.values()):
        refuse_unused("beside drifts of your own", drift_scale=scale)
    fixed = {name: fixed_value(f"{name}_drift", given) for name, given in steps.items()}
    return {name: given for name, given in steps.items() if fixed[name] is None or np.any(fixed[name])}


class Drift:
    """Declares paths of coefficients for equations with the residual standard deviations `noise` (m,).

    By default the standard deviation of a coefficient's steps is `drift_scale` × local scale × unit, with half-normal
    priors on the first two. At one unit, the coefficient's drift over the whole sample, times its regressor's standard
    deviation, is about as large as the equation's errors. The product is a normal-gamma prior with a pole at zero
    (Frühwirth-Schnatter and Wagner 2010; Bitto and Frühwirth-Schnatter 2019). Heavier tails would let
    a drifting intercept take the place of the errors and of the lags.

    `dims` are the dimensions of time and of the series. `scale` is the user's argument `drift_scale`.
    """

    def __init__(self, noise: Array, dims: tuple[str, str], scale: Prior) -> None:
        self.dims, self._given_scale = dims, scale
        self._scale: Any = None
        self._unit = noise / np.sqrt(dims_shape(dims)[0])

    def steps(self, name: str, given: Prior, spreads: Any, dims: tuple[str, ...]) -> Any:
        """Declare the standard deviations `name` of the steps, for regressors whose typical sizes are `spreads`."""
        if given is None:
            if self._scale is None:
                default = partial(pm.HalfNormal.dist, sigma=np.float64(_SCALE))
                self._scale = parameter("drift_scale", self._given_scale, default, dims=self.dims[1:], domain=POSITIVE)
            unit = decided(f"{name}_unit", self._unit / np.asarray(spreads)[..., None])
            given = self._scale * pm.HalfNormal(f"{name}_local", np.float64(1), dims=dims) * unit
        elif (fixed := fixed_value(name, given)) is not None and not fixed.all():
            raise ValueError(f"{name} must be positive in every entry, or else 0 to keep those coefficients constant.")
        return parameter(name, given, None, dims=dims, domain=POSITIVE)

    def path(self, name: str, given: Prior, default: Start, steps: Any, dims: tuple[str, ...]) -> Any:
        """Declare the random walks `name` with the dimensions (*dims, time), and return them with time first.

        They start from the normal prior `given`, or else from a normal with the `default` mean and standard deviation.
        Any other prior or value is that of the parameter `{name}_initial`, from which they take their first step.
        """
        shape = dims_shape(dims)
        if given is None:
            start = default
        elif start := normal_parameters(given):
            check_shape(name, given.type.shape, shape)
        else:
            start = parameter(f"{name}_initial", given, None, dims=dims, keyword=name), steps
        assert start is not None
        first = pm.Normal.dist(*(broadcast(pt.as_tensor(value).astype("float64"), shape) for value in start))
        check_unused(pm.modelcontext(None).name_for(name))
        walks = pm.GaussianRandomWalk(name, sigma=steps, init_dist=first, dims=(*dims, self.dims[0]))
        return pt.moveaxis(walks, -1, 0)


class Mean:
    """The terms of a VAR's conditional mean. `drifting` has the user's steps for each set of coefficients that drifts.

    If it `is_centred`, the regressors of drifting coefficients are measured from their averages. A slope can then
    drift without moving the mean of a series that lies far from zero, and the intercept is derived from `level`.
    """

    def __init__(self, drift: Drift, drifting: dict[str, Prior], is_centred: bool) -> None:
        self._drift, self._drifting, self._is_centred = drift, drifting, is_centred
        self._terms: list[Any] = []
        self._intercept: list[Any] = []  # its terms (n, m), if it is derived

    def add(self, term: Any) -> None:
        self._terms.append(term)

    def add_drifting(
        self, name: str, given: Prior, default: Start, regressors: Any, data: Array, dims: tuple[str, str]
    ) -> None:
        """Add the effects of `regressors` (n, k), whose drifting coefficients start from `given` or the `default`.

        `data` has the regressors' observed values, which scale the drift's default prior.
        """
        spreads = defaults.by_column(defaults.spread if self._is_centred else defaults.size, data)
        steps = self._drift.steps(f"{name}_drift", self._drifting[name], spreads, dims)
        paths = self._drift.path(name, given, default, steps, dims)  # (n, k, m)
        if self._is_centred:
            centres = decided(f"{name}_centres", defaults.by_column(defaults.centre, data))
            regressors = regressors - centres
            self._intercept.append(-(centres[:, None] * paths).sum(axis=1))
        self.add((regressors[:, :, None] * paths).sum(axis=1))

    def add_drifting_intercept(self, given: Prior, default: Start, dims: tuple[str, ...]) -> None:
        steps = self._drift.steps("intercept_drift", self._drifting["intercept"], 1.0, dims)
        self.add(level := self._drift.path("level" if self._is_centred else "intercept", given, default, steps, dims))
        self._intercept += [level] if self._is_centred else []

    def finish(self) -> Any:
        """Declare the intercept if it is derived, and return the mean (n, m)."""
        if self._is_centred:
            parameter("intercept", total(*self._intercept).T, None, dims=self._drift.dims[::-1])
        return total(*self._terms)
