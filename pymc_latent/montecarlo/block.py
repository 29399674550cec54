"""A PyMC model's log-density as a function of one flat vector of some of its variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_latent._compat import compile_at_point

Point = Mapping[str, np.ndarray]


class Unconstrained:
    """Continuous free variables of a model, in the unconstrained space, Jacobians included.

    Shapes are read from each point and data from the model's shared variables, so both may change.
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
        self.dtypes = {value.name: value.dtype for value in model.value_vars}
        self.is_whole_model = len(self.values) == len(self.dtypes)
        self._logp = compile_at_point(model, model.logp())

    def flatten(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[value.name]) for value in self.values], dtype=float)

    def insert(self, flat: np.ndarray, point: Point) -> dict[str, np.ndarray]:
        """A copy of `point`, in the same order, with the block set to `flat`."""
        updated, start = dict(point), 0
        for value in self.values:
            old = np.asarray(point[value.name])
            updated[value.name] = flat[start : start + old.size].reshape(old.shape).astype(value.dtype)
            start += old.size
        return updated

    def logp(self, flat: np.ndarray, point: Point) -> float:
        """The joint log-density with the rest taken from `point`. As in PyMC, NaN rejects."""
        value = float(self._logp(*as_arguments(self.insert(flat, point), self.dtypes)))
        return -np.inf if np.isnan(value) else value


def as_arguments(point: Point, dtypes: Mapping[str, str]) -> list[np.ndarray]:
    """The arguments of a function from `compile_at_point`."""
    return [np.asarray(point[name], dtype) for name, dtype in dtypes.items()]
