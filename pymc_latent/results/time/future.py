"""Evaluate a model's expressions at future times, for each posterior draw.

The model is translated twice into one graph of scalars: as it was fitted, and extended by the forecast steps. The graph
tracks dependence entry by entry, so only future entries are computed, however long the data are. Comparing the two
translations detects an expression whose past values would change.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr, Floats, Graph
from pymc_latent.graph.indices import Ids
from pymc_latent.graph.translate import Translator
from pymc_latent.results.matching import require_shape
from pymc_latent.results.time.node_draws import NodeDraws
from pymc_latent.results.time.translation import Extension, Reading
from pymc_latent.terms.families import Family, family

# Future values with which two expressions are compared, a row for each posterior draw. They also serve as indices.
_ARBITRARY = np.array([[0.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
LAGS_AS_SLICES = (
    "To feed forecasts back as lags, take the lags and the observations from one `pm.Data`, as in "
    "`mu=rho * data[:-1], observed=data[1:]`."
)


@dataclass(frozen=True, eq=False)
class Ahead:
    """The entries of a tensor over the forecast steps, which run along `axis`. It is None if they do not vary."""

    expr: Expr
    axis: int | None


def free_shape(translator: Translator, rv: Any) -> tuple[int, ...]:
    """Return the shape of the free variable `rv`, which may be the imputed part of a partly observed variable."""
    if family(rv) is Family.PARTLY_OBSERVED:
        return (int(translator(rv.owner.inputs[1]).sum()),)
    return translator.shape(rv)


class Future:
    """The working state of a forecast: the posterior draws, and the future values drawn so far.

    It evaluates PyTensor expressions at all the posterior draws, in two versions of the model. `now` gives an
    expression's symbolic entries in the model as it was fitted, and `later` gives them in the model with every time
    series extended by `steps` periods. The first axis of every array of values has `count` rows: the `distinct`
    posterior draws, repeated `paths` times.
    """

    def __init__(self, model: Any, posterior: xr.Dataset, steps: int, rng: np.random.Generator, paths: int = 1) -> None:
        self.model, self.steps, self.rng, self.graph = model, steps, rng, Graph()
        self.distinct = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.count = self.distinct * paths
        self.windows: set[int] = set()  # see `Extension`
        self.now = Reading(self.graph, {})
        self._later = Extension(self.now, {}, steps, self.windows)
        self.extended: set[Any] = set()
        self._posterior = posterior
        self._fitted: dict[Any, Any] = {}
        self._replaced: dict[Any, Any] = {}
        self._draws = NodeDraws(self.graph)
        self._absent: dict[Any, Ids] = {}
        self._forbidden: dict[Any, Ids] = {}
        self._accepted = np.zeros(0, np.int64)
        self._splits: dict[tuple[Any, int | None], Ahead] = {}
        for rv in model.observed_RVs:
            self._give(rv, self.now(model.rvs_to_values[rv]))
        for rv in model.free_RVs:
            self._give(rv, self._stored(rv))

    def extension(self, data: dict[Any, Any], steps: int | None = None, windows: set[int] | None = None) -> Reading:
        """Return a new translator of the extended model, with other values for `data`.

        With `steps=0` it translates the fitted model.
        """
        if steps == 0:
            return Reading(self.graph, self._fitted | data)
        return Extension(self.now, self._fitted | self._replaced | data, self.steps, windows or self.windows)

    def use_stored(self, deterministic: Any) -> None:
        """Make the forecast use a `pm.Deterministic`'s saved posterior draws if they cannot be recomputed.

        They cannot be recomputed if the deterministic depends on a variable that is missing from the posterior. Nothing
        is done if it has no such input, or if its own draws were not saved either.
        """
        if deterministic.name in self._posterior and not self._absent.keys().isdisjoint(ancestors([deterministic])):
            self._fitted[deterministic] = self._stored(deterministic)
            self.now = Reading(self.graph, self._fitted)  # which forgets what was translated from the absent draws
            self._later = Extension(self.now, self._fitted | self._replaced, self.steps, self.windows)

    def use_stored_entries(self, deterministic: Any) -> None:
        """Take the draws of missing values from a saved series that holds them, if they were not saved themselves."""
        if deterministic.name not in self._posterior or not self._absent:
            return
        entries = self.now.expr(deterministic)
        for rv, ids in list(self._absent.items()):
            if np.isin(ids, entries.ids).all():
                draws = self._saved(deterministic.name, entries.shape).reshape(self.distinct, -1)
                held = np.isin(entries.ids.ravel(), ids)
                self._draws.add(entries.ids.ravel()[held], draws[:, held])
                del self._absent[rv]

    def new_leaves(self, past: Expr, axis: int) -> Expr:
        """Return new leaves for the steps that follow `past` along `axis`."""
        return self.graph.leaves(np.ones((*past.shape[:axis], self.steps, *past.shape[axis + 1 :])))

    def with_unknown(self, data: Any, axis: int, given: Floats | None = None) -> Expr:
        """Return `data` with the steps appended along `axis`: the numbers `given`, and new leaves for any others."""
        past = self.now.expr(data)
        new = self.new_leaves(past, axis)
        if given is not None:
            new = new.replaced(~np.isnan(given), self.graph(given[~np.isnan(given)]))
        return Expr(self.graph, np.concatenate([past.ids, new.ids], axis))

    def record(self, leaves: Expr, draws: Floats) -> None:
        """Store the `draws` (count, *leaves.shape) of future values, for the expressions that depend on them."""
        self._draws.add(leaves.ids.ravel(), draws.reshape(self.count, leaves.size))

    def keep_calls(self, expr: Expr, unknown: Expr) -> None:
        """Run once the loops and other calls that `expr` needs, if they do not depend on the leaves `unknown`."""
        self._require_draws(expr)
        self._draws.keep_calls(expr, unknown, self.distinct)

    def keep_states(self, expr: Expr, drawn: Expr, unknown: Expr) -> None:
        """Store what `expr` still needs of the steps `drawn`, so that the steps `unknown` do not repeat that work."""
        self._draws.keep_states(expr, drawn, unknown, self.count)

    def forbid(self, leaves: Ids, data: Any) -> None:
        """Mark leaves that stand for future entries of `data` of which the model says nothing."""
        self._forbidden[data] = leaves

    def is_complete(self, data: Any) -> bool:
        """Return whether `data` has been extended, and all its future entries have a value."""
        return data in self.extended and data not in self._forbidden

    def accept_changes(self, entries: Expr) -> None:
        """Let these entries of the extended model differ from the fitted ones, since the caller accounts for that."""
        self._accepted = np.append(self._accepted, entries.ids)

    def replace(self, variable: Any, value: Any) -> None:
        """Set the value that a model variable takes when the model is evaluated over the data and the forecast horizon.

        `value` is typically the variable's series with its future appended. Call this before evaluating anything that
        depends on the variable.
        """
        self._later.define(variable, value)
        self._replaced[variable] = value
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
            raise self.refusal(
                owner, [variable], f"it spells out a length, or otherwise fails on longer series ({error})"
            ) from error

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
        """Return the values of `split(variable, axis, owner)`, for each posterior draw."""
        return self.values(self.split(variable, axis, owner).expr)

    def split(self, variable: Any, axis: int | None, owner: str) -> Ahead:
        """Return the entries of the tensor `variable` over the forecast horizon.

        `axis` is the tensor's time axis, or None if it has none. A tensor that is constant over time is returned whole,
        and its time axis, if it has one, keeps length 1. `owner` is the name of the variable being forecast, for error
        messages.
        """
        if (variable, axis) in self._splits:
            return self._splits[variable, axis]
        past, whole = self.now.expr(variable), self.later(variable, owner)  # as fitted, and in the longer model
        growing = self.growing_axis(variable, owner)
        timeless = growing is None and (axis is None or past.shape[axis] == 1)
        is_short = not timeless and growing is None
        if is_short and axis is not None and (continued := self._later.continued(variable, axis)) is not None:
            whole, growing = self.graph(continued), axis
        if not timeless and (growing is None or growing != axis):
            raise self.refusal(owner, [variable], "not all of its parameters continue along the same axis")
        past_again = future = whole
        if growing is not None:
            past_again, future = (Expr(self.graph, ids) for ids in np.split(whole.ids, [past.shape[growing]], growing))
        self.require_same_past(past, past_again, owner)
        for data, leaves in self._forbidden.items():
            if self.graph.descendants(Expr(self.graph, leaves))[future.ids].any():
                raise self._lacks(owner, data)
        return self._splits.setdefault((variable, axis), Ahead(future, growing))

    def require_same_past(self, past: Expr, again: Expr, owner: str) -> None:
        """Raise a ValueError if extending the model by the forecast steps changes an expression's past values.

        That happens if the expression uses, say, the mean or the length of a whole series. `past` and `again` hold its
        past entries before and after the extension. Entries whose formulas differ may still be equal, so they are
        compared numerically at a few posterior draws.
        """
        changed = (again.ids != past.ids) & ~np.isin(again.ids, self._accepted)
        if changed.any() and not self.agree(past[changed], again[changed]):
            raise ValueError(
                f"Cannot forecast {owner!r}: its past would change if the series were longer, as when it "
                "uses the mean, the length or the last entry of a series. Write each time in terms of "
                "that time and earlier ones, or leave it out of `var_names`."
            )

    def agree(self, old: Expr, new: Expr) -> bool:
        """Return whether two expressions are equal at a few draws. Leaves that have no draws get arbitrary values."""
        values = self._draws.evaluate(self.graph.join([old, new]), len(_ARBITRARY), _ARBITRARY)
        old_values, new_values = values[:, : old.size], values[:, old.size :]
        return np.allclose(old_values, new_values, rtol=1e-9, atol=1e-12 * np.abs(old_values).max(), equal_nan=True)

    def values(self, expr: Expr, count: int | None = None) -> Floats:
        """Evaluate `expr` at the first `count` posterior draws, or by default at all of them.

        The result has shape (draws, *expr.shape). If `expr` is a constant, the first axis has length 1.
        """
        if expr.known.all():
            return expr.value[None]
        self._require_draws(expr)
        return self._draws.evaluate(expr, min(count or self.count, self.count))

    def _require_draws(self, expr: Expr) -> None:
        nodes = self.graph.ancestors(expr) if self._absent else ()
        if absent := [rv.name for rv, ids in self._absent.items() if np.isin(ids, nodes).any()]:
            raise ValueError(
                f"The forecast needs draws of {', '.join(map(repr, absent))}, which the posterior lacks. "
                "Sample this model again, with that among the `var_names`."
            )

    def refusal(self, owner: str, parts: Iterable[Any], otherwise: str) -> ValueError:
        """Return the error for a variable `owner` that cannot be forecast, naming the input whose future is unknown.

        The input is sought among the ancestors of the tensors `parts`. If none is found, `otherwise` is the reason
        given.
        """
        start = f"Cannot forecast {owner!r}: "
        inputs = self._stopping(parts)
        for variable in inputs:
            if isinstance(variable, SharedVariable) and variable.name in self.model.named_vars:
                return self._lacks(owner, variable)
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
            f"X={{name: values}}, or leave this variable out of `var_names`. {LAGS_AS_SLICES}"
        )

    def _lacks(self, owner: str, data: Any) -> ValueError:
        """Return the error for a variable `owner` that needs the future of `data`."""
        start = f"Cannot forecast {owner!r}: it needs the future of "
        gaps = " Put NaN where it holds the series that are forecast, or their lags." if data in self._forbidden else ""
        if data not in self.model.data_vars:
            return ValueError(f"{start}a constant array. Make that a `pm.Data`, and pass its future in X.{gaps}")
        return ValueError(
            f"{start}{data.name!r}. Pass X={{{data.name!r}: values}}, with {self.steps} rows."
            + (gaps or f" {LAGS_AS_SLICES}")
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
        self._fitted[variable] = value
        self.now.define(variable, value)
        self._later.define(variable, value)

    def _stored(self, variable: Any) -> Expr:
        shape = free_shape(self.now, variable) if variable in self.model.free_RVs else self.now.shape(variable)
        if variable.name not in self._posterior:
            leaves = self.graph.leaves(np.full(shape, 0.5))
            self._absent[variable] = leaves.ids.ravel()
            return leaves
        draws = self._saved(variable.name, shape)
        leaves = self.graph.leaves(draws[0])
        self._draws.add(leaves.ids.ravel(), draws.reshape(self.distinct, leaves.size))
        return leaves

    def _saved(self, name: str, shape: tuple[int, ...]) -> Floats:
        draws = self._posterior[name].transpose("chain", "draw", ...).to_numpy()
        require_shape(name, draws, shape)
        return draws.reshape(self.distinct, *shape)


class Window:
    """The forecast steps from `start` up to `stop`, over which a variable is drawn at once."""

    def __init__(self, future: Future, start: int, stop: int) -> None:
        self.future, self.start, self.stop, self.steps = future, start, stop, stop - start
        self.count, self.rng, self.values = future.count, future.rng, future.values

    def ahead(self, variable: Any, axis: int | None, owner: str) -> Floats:
        """Return the values of a tensor over these steps, as `Future.ahead` does over all."""
        whole = self.future.split(variable, axis, owner)
        if whole.axis is None:
            return self.values(whole.expr)
        return self.values(whole.expr[(slice(None),) * whole.axis + (slice(self.start, self.stop),)])
