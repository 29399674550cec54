"""Evaluate a model's expressions at future times, for each posterior draw.

The model is translated twice into one graph of scalars: as it was fitted, and extended by the forecast steps. The graph
tracks dependence entry by entry, so only future entries are computed, however long the data are. Comparing the two
translations detects an expression whose past values would change.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import SpecifyShape

from pymc_latent._compat import is_random
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.evaluate import State, schedule
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.runtime.frame import OK, Linker
from pymc_latent.results.matching import require_shape
from pymc_latent.terms.families import Family, family

_CHECKED_DRAWS = 3


class _Reading(Translator):
    """A converter of a model's PyTensor graph to symbolic formulas, for series extended over a forecast horizon.

    It ignores PyTensor's static shapes, which record the length of the fitted data, so that a series may be longer than
    it was in the fit. A variable's value can also be supplied after the converter is created, with `give`, as when its
    future has just been drawn.
    """

    def give(self, variable: Any, value: Any) -> None:
        self._known[variable] = value

    def shape(self, variable: Any) -> tuple[int, ...]:
        if is_random(variable) and variable not in self._known:
            return super().shape(variable)
        value = self(variable)
        return value.shape if isinstance(value, Expr) else np.shape(value)

    def _apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        return inputs[:1] if type(node.op) is SpecifyShape else super()._apply(node, inputs)


def free_shape(translator: Translator, rv: Any) -> tuple[int, ...]:
    """Return the shape of the free variable `rv`, which may be the imputed part of a partly observed variable."""
    if family(rv) is Family.PARTLY_OBSERVED:
        return (int(translator(rv.owner.inputs[1]).sum()),)
    return translator.shape(rv)


class Future:
    """The working state of a forecast: the posterior draws, and the future values drawn so far.

    It evaluates PyTensor expressions at all the posterior draws, in two versions of the model. `now` gives an
    expression's symbolic entries in the model as it was fitted, and `later` gives them in the model with every time
    series extended by `steps` periods. `count` is the number of posterior draws, which form the first axis of every
    array of values.
    """

    def __init__(self, model: Any, posterior: xr.Dataset, steps: int, rng: np.random.Generator) -> None:
        self.model, self.steps, self.rng, self.graph = model, steps, rng, Graph()
        self.count = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.now, self._later = _Reading(self.graph, {}), _Reading(self.graph, {})
        self.extended: set[Any] = set()
        self._posterior = posterior
        self._draws: list[tuple[Ids, Floats]] = []
        self._absent: dict[Any, Ids] = {}
        for rv in model.observed_RVs:
            self._give(rv, self.now(model.rvs_to_values[rv]))
        for rv in model.free_RVs:
            self._give(rv, self._stored(rv))

    def use_stored(self, deterministic: Any) -> None:
        """Make the forecast use a `pm.Deterministic`'s saved posterior draws if they cannot be recomputed.

        They cannot be recomputed if the deterministic depends on a variable that is missing from the posterior. Nothing
        is done if it has no such input, or if its own draws were not saved either.
        """
        if deterministic.name in self._posterior and not self._absent.keys().isdisjoint(ancestors([deterministic])):
            self._give(deterministic, self._stored(deterministic))

    def extend(self, variable: Any, axis: int, draws: Floats) -> None:
        """Lengthen a time-series variable over the forecast horizon, by appending simulated future values to it.

        `draws` holds the future values for each posterior draw, and `axis` is the variable's time axis.
        """
        parts = [self.now.expr(variable).ids, self._leaves(draws).ids]
        self.replace(variable, Expr(self.graph, np.concatenate(parts, axis=axis)))

    def replace(self, variable: Any, value: Any) -> None:
        """Set the value that a model variable takes when the model is evaluated over the data and the forecast horizon.

        `value` is typically the variable's series with its future appended. Call this before evaluating anything that
        depends on the variable.
        """
        self._later.give(variable, value)
        self.extended.add(variable)

    def later(self, variable: Any, owner: str) -> Expr:
        """Return a PyTensor tensor as an array of scalar expressions, with time extended over the forecast horizon.

        The array covers both the fitted and the future times, and its entries can be evaluated at each posterior draw.
        If the tensor `variable` cannot be computed on the longer series, raise a ValueError that names `owner`, the
        model variable being forecast.
        """
        try:
            return self._later.expr(variable)
        except (ValueError, IndexError, AssertionError, Unreadable) as error:
            raise self.refusal(owner, [variable], f"it fails on longer series ({error})") from error

    def changes(self, variable: Any) -> bool:
        """Return whether the PyTensor expression `variable` changes when the model is extended into the future.

        The expression is compared between the fitted model and the model whose time axis includes the forecast steps.
        The result is also True if forming the expression raises a `ValueError`.
        """
        try:
            return not np.array_equal(self.now.expr(variable).ids, self.later(variable, variable.name).ids)
        except ValueError:
            return True

    def growing_axis(self, variable: Any, owner: str) -> int | None:
        """Return the axis along which `variable` gains one entry per forecast step, or None if it does not grow."""
        before, after = self.now.expr(variable).shape, self.later(variable, owner).shape
        gains = np.subtract(after, before)
        if not gains.any():
            return None
        if np.count_nonzero(gains) > 1 or gains.sum() != self.steps:
            raise ValueError(
                f"Cannot forecast {owner!r}: over {self.steps} steps, an array in it grows from {before} to "
                f"{after}, and not by one entry for each step. Leave it out of `var_names`."
            )
        return int(gains.argmax())

    def ahead(self, variable: Any, axis: int | None, owner: str) -> Floats:
        """Return the values that the tensor `variable` takes over the forecast horizon, for each posterior draw.

        `axis` is the tensor's time axis, or None if it has none. A tensor that is constant over time is returned whole,
        and its time axis, if it has one, keeps length 1. `owner` is the name of the variable being forecast, for error
        messages.
        """
        past, whole = self.now.expr(variable), self.later(variable, owner)  # as fitted, and in the longer model
        growing = self.growing_axis(variable, owner)
        timeless = growing is None and (axis is None or past.shape[axis] == 1)
        if not timeless and (growing is None or growing != axis):
            raise self.refusal(owner, [variable], "not all of its parameters continue along the same axis")
        past_again = future = whole
        if growing is not None:
            past_again, future = (Expr(self.graph, ids) for ids in np.split(whole.ids, [past.shape[growing]], growing))
        self._require_same_past(past, past_again, owner)
        return self.values(future)

    def _require_same_past(self, past: Expr, again: Expr, owner: str) -> None:
        """Raise a ValueError if extending the model by the forecast steps changes an expression's past values.

        That happens if the expression uses, say, the mean or the length of a whole series. `past` and `again` hold its
        past entries before and after the extension. Entries whose formulas differ may still be equal, so they are
        compared numerically at a few posterior draws.
        """
        if (changed := again.ids != past.ids).any():
            old, new = (self.values(part[changed], _CHECKED_DRAWS) for part in (past, again))
            if not np.allclose(old, new, rtol=1e-9, atol=1e-12 * np.abs(old).max(), equal_nan=True):
                raise ValueError(
                    f"Cannot forecast {owner!r}: its past would change if the series were longer, as when it "
                    "uses the mean, the length or the last entry of a series. Write each time in terms of "
                    "that time and earlier ones, or leave it out of `var_names`."
                )

    def values(self, expr: Expr, count: int | None = None) -> Floats:
        """Evaluate `expr` at the first `count` posterior draws, or by default at all of them.

        The result has shape (draws, *expr.shape). If `expr` is a constant, the first axis has length 1.
        """
        if expr.known.all():
            return expr.value[None]
        count = min(count or self.count, self.count)
        nodes = self.graph.ancestors(expr)
        needed = np.zeros(len(self.graph), bool)
        needed[nodes] = True
        if absent := [rv.name for rv, ids in self._absent.items() if needed[ids].any()]:
            raise ValueError(
                f"The forecast needs draws of {', '.join(map(repr, absent))}, which the posterior lacks. "
                "Sample this model again, with that among the `var_names`."
            )
        used = [(ids[needed[ids]], draws[:count, needed[ids]]) for ids, draws in self._draws]
        leaves, inputs = (np.concatenate(parts, axis=-1) for parts in zip(*used, strict=True))
        memory = State(self.graph).memory
        linker = Linker({"memory": memory})
        kernels = [linker.link(frame) for frame in schedule(self.graph, nodes)]
        result, wanted = np.empty((count, expr.size)), expr.ids.ravel()
        for draw, row in enumerate(inputs):
            memory[leaves] = row
            for kernel in kernels:
                if kernel() != OK:
                    raise linker.error or RuntimeError("A compiled operation failed.")
            result[draw] = memory[wanted]
        return result.reshape(count, *expr.shape)

    def refusal(self, owner: str, parts: Iterable[Any], otherwise: str) -> ValueError:
        """Return the error for a variable `owner` that cannot be forecast, naming the input whose future is unknown.

        The input is sought among the ancestors of the tensors `parts`. If none is found, `otherwise` is the reason
        given.
        """
        start = f"Cannot forecast {owner!r}: "
        inputs = self._stopping(parts)
        for variable in inputs:
            if isinstance(variable, SharedVariable) and variable.name in self.model.named_vars:
                return ValueError(
                    f"{start}it needs the future of {variable.name!r}. "
                    f"Pass X={{{variable.name!r}: values}}, with {self.steps} rows."
                )
        for variable in inputs:
            if variable in self.model.basic_RVs:
                return ValueError(
                    f"{start}it uses {variable.name!r}, which is not a path. If that has an independent "
                    "entry for each time, give it and the path the same time dimension in `dims`."
                )
        if inputs:
            otherwise = f"it uses a constant array of shape {self.now.shape(inputs[0])}, which ends with the data"
        return ValueError(
            f"{start}{otherwise}. Make each array that runs over time a `pm.Data` and pass its future as "
            "X={name: values}, or leave this variable out of `var_names`."
        )

    def _stopping(self, parts: Iterable[Any]) -> list[Any]:
        """Return the inputs of the tensors `parts` that look like time series but have no future values.

        They are the likely reasons why a forecast failed, and serve its error message. An input looks like a time
        series if the length of one of its axes is close to that of the data, and the closest comes first.
        """
        named = [*self.model.basic_RVs, *self.extended]
        lengths = [n for variable in named for n in self.now.shape(variable)] or [0]
        longest = max([n for v in self.extended for n in self.now.shape(v)] or lengths)
        distances = {}
        for variable in ancestors(list(parts), blockers=named):
            is_input = isinstance(variable, Constant | SharedVariable) or variable in self.model.basic_RVs
            if is_input and variable not in self.extended and getattr(variable.type, "shape", ()) != ():
                distances[variable] = min(abs(n - longest) for n in self.now.shape(variable))
        near = [variable for variable, distance in distances.items() if distance <= longest // 4]
        return sorted(near, key=distances.__getitem__)

    def _give(self, variable: Any, value: Any) -> None:
        self.now.give(variable, value)
        self._later.give(variable, value)

    def _leaves(self, draws: Floats) -> Expr:
        leaves = self.graph.leaves(draws[0])
        self._draws.append((leaves.ids.ravel(), draws.reshape(self.count, leaves.size)))
        return leaves

    def _stored(self, variable: Any) -> Expr:
        shape = free_shape(self.now, variable) if variable in self.model.free_RVs else self.now.shape(variable)
        if variable.name not in self._posterior:
            leaves = self.graph.leaves(np.full(shape, 0.5))
            self._absent[variable] = leaves.ids.ravel()
            return leaves
        draws = self._posterior[variable.name].transpose("chain", "draw", ...).to_numpy()
        require_shape(variable.name, draws, shape)
        return self._leaves(draws.reshape(self.count, *shape))
