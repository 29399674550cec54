"""Improper priors: the scale-invariant prior, and a flat prior for a missing value."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable


class LogFlatRV(RandomVariable):
    """The random variable behind `LogFlat`. It is improper, so it cannot be drawn from."""

    name = "log_flat"
    signature = "->()"
    dtype = "float64"
    _print_name = ("LogFlat", r"\operatorname{LogFlat}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, size: Any) -> Any:
        raise NotImplementedError("LogFlat is improper, so it has no draws.")


class LogFlat(PositiveContinuous):
    """The improper density 1 / x on x > 0, flat in log x: the usual reference prior of a variance."""

    rv_op = LogFlatRV()

    @classmethod
    def dist(cls, **kwargs: Any) -> Any:
        return super().dist([], **kwargs)

    def logp(value: Any) -> Any:
        return pt.switch(value > 0, -pt.log(value), -np.inf)

    def support_point(rv: Any, size: Any) -> Any:
        return pt.ones(() if rv_size_is_none(size) else size)


class FlatRV(pm.Flat.rv_type):
    """PyMC's flat random variable, with normal forward draws so that prior predictive sampling works.

    The class's name enters the hash that identifies a model's saved batch results, so renaming it invalidates them.
    """

    signature = "(),()->()"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, centre: Any, sd: Any, size: Any) -> Any:
        return rng.normal(centre, sd, size)


class Gap(pm.Continuous):
    """A flat prior for a missing value of a series that also appears as a lagged regressor.

    The likelihood of the series supplies its density. It starts at `centre`, and its prior predictive draws are
    N(centre, sd²).
    """

    rv_op = FlatRV()

    @classmethod
    def dist(cls, centre: Any, sd: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(np.float64(centre)), pt.as_tensor(np.float64(sd))], **kwargs)

    def support_point(rv: Any, size: Any, centre: Any, sd: Any) -> TensorVariable:
        return pt.full(size, centre)

    def logp(value: Any, centre: Any, sd: Any) -> TensorVariable:
        return pt.zeros_like(value)
