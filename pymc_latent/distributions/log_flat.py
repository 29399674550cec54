"""The scale-invariant improper prior."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.shape_utils import rv_size_is_none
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
