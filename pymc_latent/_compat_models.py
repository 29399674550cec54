"""The names outside PyMC's public interface that the factories use."""

from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.op import RandomVariable

__all__ = ["change_dist_size", "is_random"]


def is_random(variable: Any) -> bool:
    """Whether `variable` is the direct output of a distribution, registered in a model or not."""
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | pm.SymbolicRandomVariable
    )
