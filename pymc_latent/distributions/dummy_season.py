"""A stochastic dummy season whose amplitude and shocks may change in size, as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable


class DummySeasonRV(RandomVariable):
    """The random variable behind `DummySeason`. Its parameters are `variance`, `amplitude` and `period`."""

    name = "dummy_season"
    signature = "(n),(n),()->(n)"
    dtype = "float64"
    _print_name = ("DummySeason", r"\operatorname{DummySeason}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any, ...]:
        _, amplitude, _ = dist_params  # unlike the variances, it depends on no random variable
        return (amplitude.shape[-1],)

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, variance: Any, amplitude: Any, period: Any, size: Any) -> Any:
        lags = int(np.ravel(period)[0]) - 1
        shape = np.broadcast_shapes(variance.shape, amplitude.shape, (*(size or ()), 1))
        relative = np.sqrt(variance) / amplitude * rng.standard_normal(shape)
        for t in range(lags, shape[-1]):
            relative[..., t] -= relative[..., t - lags : t].sum(axis=-1)
        return amplitude * relative


class DummySeason(Continuous):
    """Seasonal effects x (n,) that, relative to a known `amplitude` a (n,), sum to a shock over each `period` p.

    x[t] ~ N(-a[t] Σ_k x[t-k] / a[t-k], variance[t]), where k runs from 1 to p - 1. The first p - 1 effects have mean
    zero. With a constant amplitude and variance, this is a `pm.AR` whose coefficients are all -1.
    """

    rv_op = DummySeasonRV()

    @classmethod
    def dist(cls, variance: Any, amplitude: Any, period: int, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(variance), pt.as_tensor(amplitude), pt.as_tensor(np.int64(period))], **kwargs)

    def support_point(rv: Any, size: Any, variance: Any, amplitude: Any, period: Any) -> Any:
        return pt.zeros_like(variance)

    def logp(value: Any, variance: Any, amplitude: Any, period: Any) -> Any:
        time = pt.arange(value.shape[-1])
        totals = pt.cumsum(value / amplitude, axis=-1)
        before = pt.switch(time < period, 0.0, totals[..., pt.maximum(time - period, 0)])
        shock = pt.switch(time < period - 1, value, amplitude * (totals - before))
        return -0.5 * (pt.log(2 * np.pi * variance) + shock**2 / variance).sum(axis=-1)
