"""A transform that keeps a vector's entries in ascending order, even if they share one prior."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered


class Ascending(Ordered):
    """PyMC's `Ordered` transform, except that tied starting values are moved apart by the distance `gap`.

    Entries that share a prior start equal, which is -inf on the unconstrained scale. An `initval` would also separate
    them, but PyMC computes no log-likelihood for a model that has one.
    """

    def __init__(self, gap: float) -> None:
        super().__init__()
        self.gap = gap

    def forward(self, value: Any, *inputs: Any) -> Any:
        steps = value[..., 1:] - value[..., :-1]
        return pt.concatenate([value[..., :1], pt.log(pt.switch(pt.eq(steps, 0), self.gap, steps))], axis=-1)
