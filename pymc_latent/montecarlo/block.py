"""A PyMC model's log-density as a function of one flat vector of some of its variables."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.traversal import ancestors

Point = Mapping[str, np.ndarray]


class Unconstrained:
    """Some continuous free variables of a PyMC model as one unconstrained vector, with the model's log-density.

    The density includes the transforms' Jacobians. Shapes are read from each point and data from the model's shared
    variables, so both may change. `owner` names the caller in error messages.
    """

    def __init__(self, model: Any, variables: Sequence[Any], owner: str) -> None:
        self.values = list(dict.fromkeys(model.rvs_to_values.get(var, var) for var in variables))
        if not self.values:
            raise ValueError(f"{owner} has no free variable to draw.")
        for value in self.values:
            if value not in model.value_vars:
                raise ValueError(f"{owner} cannot draw '{value}': it is not a free variable of the model.")
            if not value.dtype.startswith("float"):
                raise ValueError(f"{owner} cannot draw '{value}': it is discrete.")
        self.label = ", ".join(f"'{value.name}'" for value in self.values)
        self.is_whole_model = len(self.values) == len(model.value_vars)
        self.transforms = {value.name: model.rvs_to_transforms[model.values_to_rvs[value]] for value in self.values}
        self._logp = compile_at_point(model, model.logp())

    def flatten(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[value.name]) for value in self.values], dtype=float)

    def angles(self, point: Point) -> np.ndarray:
        """Return a mask of the entries of the flat vector that are angles, whose density has the period 2π."""
        periodic = [isinstance(transform, CircularTransform) for transform in self.transforms.values()]
        return np.repeat(periodic, [np.size(point[name]) for name in self.transforms])

    def insert(self, flat: np.ndarray, point: Point) -> dict[str, np.ndarray]:
        """Return a copy of `point`, in the same order, with these variables set from the vector `flat`."""
        updated, start = dict(point), 0
        for value in self.values:
            old = np.asarray(point[value.name])
            updated[value.name] = flat[start : start + old.size].reshape(old.shape).astype(value.dtype)
            start += old.size
        return updated

    def logp(self, flat: np.ndarray, point: Point) -> float:
        """Return the model's log-density as a function of `flat`, the chosen variables' unconstrained values.

        The model's other variables are held at their values in `point`. A NaN density is returned as -inf.
        """
        value = float(self._logp(self.insert(flat, point)))
        return -np.inf if np.isnan(value) else value


def turns_from(middle: np.ndarray, flat: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return the signed number of whole turns (2π) by which each angle lies outside `middle` ± π.

    `angles` marks the entries of the vector `flat` that are angles; other entries give 0. An angle's density is
    periodic, and so improper on the real line. Samplers therefore restrict it to the one period where this count is 0.
    """
    return np.where(angles, np.round((flat - middle) / (2 * np.pi)), 0)


def compile_at_point(model: Any, outputs: Any) -> Callable[[Point], Any]:
    """Compile `outputs`, expressions of a model's value variables, as a function of one of PyMC's points."""
    used = set(ancestors(outputs if isinstance(outputs, list) else [outputs]))
    inputs = [value for value in model.value_vars if value in used]
    function = model.compile_fn(outputs, inputs=inputs, point_fn=False, on_unused_input="ignore")
    function.trust_input = True
    return partial(_call_at, function, {value.name: np.dtype(value.dtype) for value in inputs})


def _call_at(function: Callable[..., Any], dtypes: Mapping[str, np.dtype], point: Point) -> Any:
    return function(*[np.asarray(point[name], dtype) for name, dtype in dtypes.items()])
