"""Translate a model's tensors into scalar expressions, as it was fitted and with its series extended."""

from typing import Any

import numpy as np
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_latent._compat import INDEXING, is_random
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.perform import perform, retyped
from pymc_latent.graph.translate import Translator


class Reading(Translator):
    """A translator that ignores PyTensor's static shapes, which record the length of the fitted data."""

    def shape(self, variable: Any) -> tuple[int, ...]:
        if is_random(variable) and variable not in self._known:
            return super().shape(variable)
        return _shape(self(variable))

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        return inputs[:1] if type(node.op) is SpecifyShape else super()._apply(node, inputs)


class Extension(Reading):
    """A translator of a model whose series are `steps` longer than in `fitted`, the reading of the fitted model.

    A model often spells out the length of its data. Three such spellings are read as they are meant:

    - A window on the data with as many times as an observed variable, such as `y[2 : n - 1]` or `y[positions]`, moves
      on with the data. `windows` holds those numbers of times.
    - `pt.zeros(n)` or `pt.ones(n)` grows with the series that it is combined with.
    - A statistic of the observations, such as `y.mean()`, keeps the value with which the model was fitted.
    """

    def __init__(self, fitted: Reading, givens: dict[Any, Any], steps: int, windows: set[int]) -> None:
        super().__init__(fitted.graph, givens)
        self._fitted, self._steps, self._windows = fitted, steps, windows

    def _outputs(self, node: Any) -> list[Any]:
        axes = [self._grown_axis(variable) for variable in node.inputs]
        if all(axis is None for axis in axes):
            return super()._outputs(node)
        inputs, op = [self._known[variable] for variable in node.inputs], node.op
        if isinstance(op, INDEXING) and axes[0] is not None and (moved := self._window(node, axes[0])) is not None:
            return [moved]
        if type(getattr(op, "core_op", op)) is Dot and axes == [0, None] and self._adds_rows(node):
            past = self._fitted.expr(node.outputs[0])
            (new,) = self._apply(node, [inputs[0][-self._steps :], inputs[1]])
            return [Expr(self.graph, np.concatenate([past.ids, self.graph(new).ids]))]
        if type(op) in (Elemwise, Join) and (stretched := self._stretched(node, axes)) is not None:
            return self._apply(node, stretched)
        return [self._as_fitted(*pair) for pair in zip(node.outputs, super()._outputs(node), strict=True)]

    def _grown_axis(self, variable: Any) -> int | None:
        """Return the one axis along which a translated tensor has gained the steps, or None."""
        if not getattr(variable.type, "ndim", 0):
            return None
        gains = np.subtract(_shape(self._known[variable]), self._fitted.shape(variable))
        return int(gains.argmax()) if np.count_nonzero(gains) == 1 and gains.sum() == self._steps else None

    def _as_fitted(self, variable: Any, value: Any) -> Any:
        """Return the fitted value of a statistic of the observations, and `value` for any other tensor."""
        fitted = self._fitted(variable)
        is_statistic = isinstance(value, Expr) and not isinstance(fitted, Expr) and value.shape == np.shape(fitted)
        return fitted if is_statistic else value

    def _window(self, node: Any, axis: int) -> Any:
        """Continue a selection of consecutive times from data that grow along `axis`. Return None for any other."""
        data, *indices = map(self._fitted, node.inputs)
        if any(isinstance(value, Expr) for value in (data, *indices)):
            return None
        longer = self._known[node.inputs[0]]
        positions = np.arange(np.prod(_shape(longer)), dtype=np.float64).reshape(_shape(longer))
        past = positions.take(np.arange(data.shape[axis]), axis)
        chosen = np.asarray(perform(retyped(node, [0]), [past, *indices])[0], np.int64)
        stride = int(np.prod(positions.shape[axis + 1 :]))
        for own, length in enumerate(chosen.shape):
            if length > 1 and length in self._windows and (np.diff(chosen, axis=own) == stride).all():
                return _gathered(longer, self._continued(chosen, own, stride))
        return None

    def _continued(self, positions: Ids, axis: int, stride: int) -> Ids:
        moves = np.expand_dims(np.arange(1, self._steps + 1), tuple(range(1, positions.ndim - axis)))
        return np.concatenate([positions, positions.take([-1], axis) + stride * moves], axis)

    def _adds_rows(self, node: Any) -> bool:
        """Return whether a product only gains rows of lags, so that the fitted product serves for the others."""
        (rows, other), (old_rows, old_other) = (map(each, node.inputs) for each in (self, self._fitted))
        if not isinstance(rows, Expr) or len(rows.shape) != 2 or len(_shape(other)) > 2:
            return False
        pairs = (rows[: -self._steps], old_rows), (other, old_other)
        return all(np.array_equal(self.graph(new).ids, self.graph(old).ids) for new, old in pairs)

    def _stretched(self, node: Any, axes: list[int | None]) -> list[Any] | None:
        """Return a node's inputs with each filled array as long as the series beside it, or None if there is none."""
        inputs = [self._known[variable] for variable in node.inputs]
        series, axis = next((v, axis) for v, axis in zip(node.inputs, axes, strict=True) if axis is not None)
        length = self._fitted.shape(series)[axis]
        if type(node.op) is Join and self._fitted.shape(node.outputs[0])[axis] != length:  # joined along time
            return None
        filled = [
            k for k, v in enumerate(node.inputs) if _is_filled(v) and _shape(inputs[k])[axis : axis + 1] == (length,)
        ]
        for k in filled:
            positions = np.arange(np.prod(_shape(inputs[k]))).reshape(_shape(inputs[k]))
            inputs[k] = _gathered(inputs[k], self._continued(positions, axis, 0))
        return inputs if filled else None


def _is_filled(variable: Any) -> bool:
    """Return whether a tensor is built from scalars alone, by filling an array as `pt.ones(n)` does."""
    op = variable.owner.op if variable.owner is not None else None
    if type(op) is Alloc:
        return all(variable.owner.inputs[0].type.broadcastable)
    if type(op) not in (DimShuffle, Elemwise):
        return False
    arrays = [v for v in variable.owner.inputs if not all(v.type.broadcastable) or _is_filled(v)]
    return bool(arrays) and all(map(_is_filled, arrays))


def _gathered(value: Any, positions: Ids) -> Any:
    return value.ravel()[positions]


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Expr) else np.shape(value)
