"""An order on a vector whose entries have one prior."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered


class Ascending(Ordered):
    """PyMC's `Ordered`, except that equal values, as a prior's starting point has, are set `gap` apart.

    An `initval` would do that too, but PyMC computes no log-likelihood for a model that has one.
    """

    def __init__(self, gap: float) -> None:
        super().__init__()
        self.gap = gap

    def forward(self, value: Any, *inputs: Any) -> Any:
        steps = value[..., 1:] - value[..., :-1]
        return pt.concatenate([value[..., :1], pt.log(pt.switch(pt.eq(steps, 0), self.gap, steps))], axis=-1)
