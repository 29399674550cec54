"""The base class and shape checks of the random variables that run over time."""

from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape
from pymc.pytensorf import constant_fold
from pytensor.tensor.random.op import RandomVariable

from pymc_latent.data.arguments import plain
from pymc_latent.distributions.state_equation import current_value

STATE_SIGNATURE = "(tc,m),(tg,m,m),(tr,m,r),(tw,r,r),(m),(m,m)"
STATE_TIME_VARYING = {"c": 1, "G": 1, "R": 1, "W": 1}


class SeriesRV(RandomVariable):
    """The base class of random variables whose value is a time series of n times and `width` components.

    The value has shape (..., n, width), or (..., n) if `scalar`. The last axis of the first parameter has length
    `width`, and the last parameter is n.
    """

    dtype = "float64"
    parameters: ClassVar[str]
    width: ClassVar[str]
    # The leading parameters, which have a time axis: each one's name, and the first time that it serves.
    time_varying: ClassVar[dict[str, int]]

    @classmethod
    def build(cls, *params: Any, scalar: bool, size: Any = None, rng: Any = None) -> Any:
        """Return a new random variable of this class, from parameters with explicit time and matrix axes."""
        op = cls(signature=f"{cls.parameters},()->({'n' if scalar else 'n,' + cls.width})")
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        return op.make_node(rng, size, *params).default_output()

    @property
    def scalar(self) -> bool:
        """True if the time series is univariate, with values of shape (..., n) and not (..., n, 1)."""
        return self.ndim_supp == 1

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> tuple[Any, ...]:
        n = times(dist_params[-1])
        return (n,) if self.scalar else (n, dist_params[0].shape[-1])

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Any:
        *params, size = arguments
        if size is None:
            cores = zip(params, self.ndims_params, strict=True)
            size = np.broadcast_shapes(*(np.shape(value)[: np.ndim(value) - core] for value, core in cores))
        n = int(np.ravel(params[-1])[0])
        for (name, first), value, core in zip(self.time_varying.items(), params, self.ndims_params, strict=False):
            require_time_axis(name, np.shape(value)[-core], n, first)
        draws = self.draw(rng, params[:-1], tuple(size), n)
        return draws[..., 0] if self.scalar else draws

    def draw(self, rng: np.random.Generator, params: list[Any], batch: tuple[int, ...], n: int) -> Any:
        """Return draws (*batch, n, width) of the series, given its parameters as arrays."""
        raise NotImplementedError


def require_time_axis(name: str, length: int, n: int, first: int) -> None:
    """Raise unless a parameter's time axis has length one, or covers the times from `first` to n - 1."""
    if length not in (1, n - first):
        raise ValueError(
            f"`{name}` has {length} entries over time, but {n} times need {n - first}. When the length of a series "
            f"changes, `{name}` must change with it: hold it in a `pm.Data`, and set that too."
        )


def times(n: Any) -> Any:
    """Return the length n of a time series as a scalar tensor, dropping the length-1 batch axes that PyTensor adds."""
    return n.squeeze() if n.ndim else n


def series_shape(steps: Any, shape: Any, owner: str) -> tuple[Any, Any, bool | None]:
    """Infer a time-series distribution's length and dimension from the user's `steps` or `shape` argument.

    Returns three values: the number of time points, the number of components at each time, and whether the series is
    scalar, meaning that its shape has no axis for components. The last two are None if the user gave no `shape`.
    `owner` names the distribution in error messages.
    """
    shape, steps = convert_shape(shape), plain(steps)
    if shape is None and steps is None:
        raise ValueError(f"{owner} needs a length: give `steps`, `shape` or `dims`.")
    if shape is None:
        n, width, scalar = steps + 1, None, None
    else:
        shape = tuple(shape)
        if not shape:
            raise ValueError(f"{owner} needs a time axis, but its shape is ().")
        n, width, scalar = (shape[0], 1, True) if len(shape) == 1 else (shape[-2], shape[-1], False)
    n = pt.as_tensor(n)
    if n.ndim or not n.dtype.startswith(("int", "uint")) or current_value(n) < 1:
        raise ValueError(f"{owner} needs a whole number of times, at least one.")
    if shape is not None and steps is not None and current_value(n) != current_value(steps) + 1:
        raise ValueError(f"{owner} has `steps` + 1 times, which is not the length of its time axis.")
    (n,) = constant_fold([n.astype("int64")], raise_not_constant=False)
    return pt.as_tensor(n), width, scalar
