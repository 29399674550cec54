"""Translate a model's tensors into scalar expressions, as it was fitted and with its series extended."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import Assert
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, ARange, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_latent._compat import ASSIGNING, INDEXING, is_random
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.perform import perform, retyped
from pymc_latent.graph.translate import Translator

FAILURES = (ValueError, IndexError, AssertionError, Unreadable)  # of a translation in which shapes do not fit
_SHORTEST_COUNT = 3  # fewer whole numbers in a row may follow one another by chance


class Reading(Translator):
    """A translator that ignores PyTensor's static shapes, which record the length of the fitted data."""

    def shape(self, variable: Any) -> tuple[int, ...]:
        if is_random(variable) and variable not in self._known:
            return super().shape(variable)
        return _shape(self(variable))

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        # PyMC's check of the length of a vector random walk with `dims` fails in an entry that nothing uses.
        checks_length = type(node.op) is Assert and "int" in node.outputs[0].type.dtype
        return inputs[:1] if checks_length or type(node.op) is SpecifyShape else super()._apply(node, inputs)


class Extension(Reading):
    """A translator of a model whose series are `steps` longer than in `fitted`, the reading of the fitted model.

    A model often spells out the length of its data. Three such spellings are read as they are meant:

    - A window on a series with as many times as an observed variable, such as `y[2 : n - 1]` or `y[positions]`, moves
      on with the series. `windows` holds those numbers of times.
    - `np.ones(n)`, `np.arange(n)` and arrays made from them grow with the series that they are combined with.
    - A statistic of the observations, such as `y.mean()`, keeps the value with which the model was fitted.
    """

    def __init__(self, fitted: Reading, givens: dict[Any, Any], steps: int, windows: set[int]) -> None:
        super().__init__(fitted.graph, givens)
        self._fitted, self._steps, self._windows = fitted, steps, windows
        self._givens = dict(givens)
        self._statistics: set[Any] = set()

    def define(self, variable: Any, value: Any) -> None:
        super().define(variable, value)
        self._givens[variable] = value

    def continued(self, variable: Any, axis: int) -> Any:
        """Continue a tensor along `axis`, if it varies there only through filled arrays and counts of time.

        Return None for any other tensor.
        """
        shape, longer = list(self._fitted.shape(variable)), {}
        for part in ancestors([variable], blockers=self._givens):
            is_plain = isinstance(part, Constant) or (part.owner and type(part.owner.op) in (Alloc, ARange))
            if is_plain and part not in self._givens and getattr(part.type, "ndim", 0):
                axes = [own for own, length in enumerate(self._fitted.shape(part)) if length == shape[axis]]
                trials = (self._progressed(self._fitted(part), own) for own in axes)
                if (value := next((trial for trial in trials if trial is not None), None)) is not None:
                    longer[part] = value
        shape[axis] += self._steps
        try:
            value = (
                Extension(self._fitted, self._givens | longer, self._steps, self._windows)(variable) if longer else ()
            )
        except FAILURES:
            return None
        return value if _shape(value) == tuple(shape) else None

    def _progressed(self, value: Any, axis: int) -> Any:
        if isinstance(value, Expr):
            times = np.minimum(np.arange(value.shape[axis] + self._steps), value.shape[axis] - 1)
            return None if np.diff(value.ids, axis=axis).any() else Expr(self.graph, value.ids.take(times, axis))
        if np.isnan(new := progressed(value, axis, self._steps)).any():
            return None
        return np.concatenate([value, new.astype(value.dtype)], axis)

    def _outputs(self, node: Any) -> list[Any]:
        axes = [self._grown_axis(variable) for variable in node.inputs]
        if all(axis is None for axis in axes):
            if self._is_statistic(node):
                self._statistics.update(node.outputs)
                return [self._fitted(output) for output in node.outputs]
            return super()._outputs(node)
        inputs, op = [self._known[variable] for variable in node.inputs], node.op
        if isinstance(op, INDEXING) and axes[0] is not None and (moved := self._window(node, axes[0])) is not None:
            return [moved]
        if type(getattr(op, "core_op", op)) is Dot and axes == [0, None] and self._adds_rows(node):
            past = self._fitted.expr(node.outputs[0])
            (new,) = self._apply(node, [inputs[0][-self._steps :], inputs[1]])
            return [Expr(self.graph, np.concatenate([past.ids, self.graph(new).ids]))]
        if type(op) is Scan and (outputs := _continue_scan(node, self._fitted, self, self._steps)) is not None:
            return outputs
        if isinstance(op, ASSIGNING) and axes[0] is None and (base := self._longer_base(node, axes[1])) is not None:
            return self._apply(node, [base, *inputs[1:]])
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
        if isinstance(value, Expr) and not isinstance(fitted, Expr) and value.shape == np.shape(fitted):
            self._statistics.add(variable)
            return fitted
        return value

    def _is_statistic(self, node: Any) -> bool:
        """Return whether a node only does arithmetic on a statistic, as a mean divides a sum by the fitted length."""
        is_numbers = not any(isinstance(self._known[variable], Expr) for variable in node.inputs)
        return type(node.op) in (Elemwise, DimShuffle) and is_numbers and not self._statistics.isdisjoint(node.inputs)

    def _window(self, node: Any, axis: int) -> Any:
        """Continue a selection of consecutive times from data that grow along `axis`. Return None for any other."""
        data, *indices = map(self._fitted, node.inputs)
        if any(isinstance(index, Expr) for index in indices):
            return None
        longer = self._known[node.inputs[0]]
        positions = np.arange(np.prod(_shape(longer)), dtype=np.float64).reshape(_shape(longer))
        past = positions.take(np.arange(data.shape[axis]), axis)
        chosen = np.asarray(perform(retyped(node, [0]), [past, *indices])[0], np.int64)
        stride = int(np.prod(positions.shape[axis + 1 :]))
        for own, length in enumerate(chosen.shape):
            if length > 1 and length in self._windows and (np.diff(chosen, axis=own) == stride).all():
                return longer.ravel()[self._moved_on(chosen, own, stride)]
        return None

    def _moved_on(self, positions: Ids, axis: int, stride: int) -> Ids:
        moves = np.expand_dims(np.arange(1, self._steps + 1), tuple(range(1, positions.ndim - axis)))
        return np.concatenate([positions, positions.take([-1], axis) + stride * moves], axis)

    def _adds_rows(self, node: Any) -> bool:
        """Return whether a product only gains rows of lags, so that the fitted product serves for the others."""
        (rows, other), (old_rows, old_other) = (map(each, node.inputs) for each in (self, self._fitted))
        if not isinstance(rows, Expr) or len(rows.shape) != 2 or len(_shape(other)) > 2:
            return False
        pairs = (rows[: -self._steps], old_rows), (other, old_other)
        return all(np.array_equal(self.graph(new).ids, self.graph(old).ids) for new, old in pairs)

    def _longer_base(self, node: Any, axis: int | None) -> Any:
        """Continue the array into which a series that grows along `axis` is written, as in `zeros[1:].set(series)`."""
        if axis is None:
            return None
        base, series = node.inputs[:2]
        surplus = np.subtract(self._fitted.shape(base), self._fitted.shape(series)[axis])
        return self.continued(base, int(np.abs(surplus).argmin()))

    def _stretched(self, node: Any, axes: list[int | None]) -> list[Any] | None:
        """Return a node's inputs with each that can be `continued` as long as the series beside it, or None."""
        inputs = [self._known[variable] for variable in node.inputs]
        series, axis = next((v, axis) for v, axis in zip(node.inputs, axes, strict=True) if axis is not None)
        length = self._fitted.shape(series)[axis]
        if type(node.op) is Join and self._fitted.shape(node.outputs[0])[axis] != length:  # joined along time
            return None
        short = [k for k, value in enumerate(inputs) if _shape(value)[axis : axis + 1] == (length,)]
        continued = {k: value for k in short if (value := self.continued(node.inputs[k], axis)) is not None}
        return [continued.get(k, value) for k, value in enumerate(inputs)] if continued else None


def progressed(array: Any, axis: int, steps: int) -> Floats:
    """Return the next `steps` entries of an array along `axis` where it is constant or counts up, and else NaN."""
    rows = np.moveaxis(np.asarray(array, np.float64), axis, 0)
    is_constant = (rows == rows[0]).all(axis=0)
    with np.errstate(invalid="ignore"):
        counts = (np.diff(rows, axis=0) == 1).all(axis=0) & (len(rows) >= _SHORTEST_COUNT)
    slope = np.where(is_constant, 0.0, np.where(counts, 1.0, np.nan))
    return np.moveaxis(rows[-1] + np.multiply.outer(np.arange(1, steps + 1), slope), 0, axis)


def _continue_scan(node: Any, fitted: Translator, longer: Translator, steps: int) -> list[Expr] | None:
    """Return the outputs of a `scan` whose sequences run `steps` further in `longer` than in `fitted`.

    To the graph a whole loop is one call, each of whose results depends on all its inputs. Its further steps are
    written out instead, so that each shows the lags on which it depends.

    Return None if they do not, if its fitted steps get other inputs, or if it is no plain recursion.
    """
    op, info, graph = node.op, node.op.info, fitted.graph
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]  # the negative lags of each state
    if info.as_while or len(node.outputs) != len(taps) + info.n_nit_sot:
        return None
    length = int(fitted(node.inputs[0]))
    sequences, constants = op.outer_seqs(node.inputs), op.outer_non_seqs(node.inputs)
    if not sequences or any(longer.shape(tensor)[0] < length + steps for tensor in sequences):
        return None
    buffers = [*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs)]
    used = [(tensor, np.s_[:length]) for tensor in sequences] + [(tensor, ...) for tensor in constants]
    used += [(buffer, np.s_[: -min(lags)]) for buffer, lags in zip(buffers, taps, strict=True)]
    if not all(np.array_equal(fitted.expr(tensor).ids[at], longer.expr(tensor).ids[at]) for tensor, at in used):
        return None

    outputs = [list(fitted.expr(output).ids) for output in node.outputs]  # the states come first
    for time in range(length, length + steps):
        arguments = [longer(tensor)[time] for tensor in sequences]
        arguments += [Expr(graph, path[lag]) for path, lags in zip(outputs, taps, strict=False) for lag in lags]
        body = Translator(graph, dict(zip(op.inner_inputs, [*arguments, *map(longer, constants)], strict=True)))
        for path, result in zip(outputs, op.inner_outputs, strict=True):
            path.append(body.expr(result).ids)
    return [Expr(graph, np.stack(path)) for path in outputs]


def _shape(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Expr) else np.shape(value)
