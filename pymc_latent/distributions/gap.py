"""A missing value that is also a regressor, and whose equation is another term."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


class FlatRV(pm.Flat.rv_type):
    """PyMC's flat variable with a forward draw. Its name is in the fingerprints of stored batches."""

    signature = "(),()->()"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, centre: Any, spread: Any, size: Any) -> Any:
        return rng.normal(centre, spread, size)


class Gap(pm.Continuous):
    """A flat variable that starts, and in prior predictive draws stays, in the range of the data."""

    rv_op = FlatRV()

    @classmethod
    def dist(cls, centre: Any, spread: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(np.float64(centre)), pt.as_tensor(np.float64(spread))], **kwargs)

    def support_point(rv: Any, size: Any, centre: Any, spread: Any) -> TensorVariable:
        return pt.full(size, centre)

    def logp(value: Any, centre: Any, spread: Any) -> TensorVariable:
        return pt.zeros_like(value)
