"""A flat prior for a missing value of a series that also appears as a lagged regressor.

The value's actual density is supplied by the likelihood of the series.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


class FlatRV(pm.Flat.rv_type):
    """PyMC's flat random variable, with normal forward draws so that prior predictive sampling works.

    The class's name enters the hash that identifies a model's saved batch results, so renaming it invalidates them.
    """

    signature = "(),()->()"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, centre: Any, sd: Any, size: Any) -> Any:
        return rng.normal(centre, sd, size)


class Gap(pm.Continuous):
    """A flat prior for a missing value. It starts at `centre`, and its prior predictive draws are N(centre, sd²)."""

    rv_op = FlatRV()

    @classmethod
    def dist(cls, centre: Any, sd: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(np.float64(centre)), pt.as_tensor(np.float64(sd))], **kwargs)

    def support_point(rv: Any, size: Any, centre: Any, sd: Any) -> TensorVariable:
        return pt.full(size, centre)

    def logp(value: Any, centre: Any, sd: Any) -> TensorVariable:
        return pt.zeros_like(value)
