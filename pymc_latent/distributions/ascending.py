"""A transform that keeps a vector's entries in ascending order, even if they share one prior."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered


class Ascending(Ordered):
    """PyMC's `Ordered` transform, except that tied starting values are moved apart by the distance `gap`.

    Entries that share a prior start equal, which is -inf on the unconstrained scale. An `initval` would also separate
    them, but PyMC computes no log-likelihood for a model that has one.

    If `column` is given, the variable is a matrix. That column ascends, and the others are free. If `start` is given,
    it takes the place of starting values that are all tied, and `pml.sample` starts every chain there.
    """

    def __init__(self, gap: float, column: int | None = None, start: Any = None) -> None:
        super().__init__()
        self.gap, self.column, self.start = gap, column, start

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self._log_steps, value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(super().backward, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        if self.column is None:
            return super().log_jac_det(value)
        return value[..., self.column][..., 0].set(0.0)  # by row, since PyMC sums a matrix's other terms by row

    def _apply(self, function: Any, value: Any) -> Any:
        if self.column is None:
            return function(value)
        return value[..., self.column].set(function(value[..., self.column]))

    def _log_steps(self, value: Any) -> Any:
        if self.start is not None:
            value = pt.switch(pt.eq(value[..., 0], value[..., -1])[..., None], self.start, value)
        steps = value[..., 1:] - value[..., :-1]
        return pt.concatenate([value[..., :1], pt.log(pt.switch(pt.eq(steps, 0), self.gap, steps))], axis=-1)


def ascending_part(transform: Any) -> Ascending | None:
    """Return the `Ascending` in a variable's transform, or None. PyMC chains it after any default transform."""
    return next(
        (part for part in getattr(transform, "transform_list", [transform]) if isinstance(part, Ascending)), None
    )
