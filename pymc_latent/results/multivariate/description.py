"""The equations of some observed series, read without the future of the model's regressors."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.shape import Shape, Shape_i

from pymc_latent._compat import ASSIGNING, INDEXING
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.models._scope import recorded_calls
from pymc_latent.results.linear.equations import LinearEquation, NotLinear, read_by
from pymc_latent.results.linear.noise import Noise, location_and_noise
from pymc_latent.results.linear.series import observed_series
from pymc_latent.results.multivariate.latent_var import latent_path
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.paths import PATHS
from pymc_latent.results.time.shifted import by_time
from pymc_latent.results.time.translation import Reading
from pymc_latent.terms.families import Family, family


@contextmanager
def refusing(result: str) -> Iterator[None]:
    """Enter a context that turns a failure to read the model as linear into a refusal to compute `result`."""
    try:
        yield
    except (NotLinear, Unreadable) as reason:
        raise ValueError(f"Cannot compute {result}, since {reason}.") from None


class SeriesDescription:
    """The description of time for the observed variables that `name` selects, over `steps` future steps.

    With `dynamic`, only variables that have lags or are a `KalmanLikelihood` count. The future of the regressors and
    other inputs is left as leaves with no values. `series` lists the variables with their labels.
    """

    def __init__(
        self, posterior: xr.Dataset, model: Any, name: str | None, steps: int, dynamic: bool, paths: int = 1
    ) -> None:
        self.future = future = Future(model, posterior, steps, np.random.default_rng(0), paths)
        self.dynamics = dynamics = Dynamics(future, {call.dim for call in recorded_calls(model)})
        chosen = _chosen(dynamics, name, dynamic)
        self._inputs: list[tuple[Expr, Expr, int]] = []  # the past, the future leaves and the time axis of each
        for data, axis in _inputs_over_time(dynamics, chosen):
            ahead = future.new_leaves(past := future.now.expr(data), axis)
            future.replace(data, Expr(future.graph, np.concatenate([past.ids, ahead.ids], axis)))
            self._inputs.append((past, ahead, axis))
        for data, found in dynamics.feedback.shifted.items():  # regressors in one array with lags keep their last row
            rows = by_time(future.now(data), found.axis)[[-1] * steps].astype(float)
            rows[:, [shift.column for shift in found.shifts]] = np.nan
            layout = np.moveaxis(future.now(data), found.axis, 0).shape[1:]
            dynamics.feedback.partial[data] = np.moveaxis(rows.reshape(steps, *layout), 0, found.axis)
        dynamics.describe(dynamics.needed(chosen))
        self.series = observed_series(dynamics)
        if not self.series:
            raise NotLinear(f"{chosen[0].name!r} does not run over time")

    def data_rows(self) -> int | None:
        """Return the length of the data that hold the series and their lags, or None if no one array holds both."""
        names, dynamics = {each.name for each in self.series}, self.dynamics
        lengths = [len(call.y) for call in recorded_calls(dynamics.model) if call.name_for("y") in names]
        for response in (dynamics.responses.get(each.equation.variable) for each in self.series):
            lengths += [self.future.now.shape(data)[axis] for data, axis in response.data.items()] if response else []
        return max(lengths, default=None)

    def reads_inputs(self, expr: Expr) -> bool:
        """Return whether `expr` depends on the future of a regressor or other input."""
        return any(expr.graph.descendants(ahead)[expr.ids].any() for _, ahead, _ in self._inputs)

    def hold(self, expr: Expr, rows: int | Ids) -> bool:
        """Give the inputs and latent paths that `expr` reads their fitted values at `rows`, counted from the end.

        `rows` is one row for all the steps, or a row for each. Return whether `expr` reads any.
        """
        paths = read_by(expr, self.dynamics.equations)
        for other in (each for each in paths if each.family not in PATHS):
            raise NotLinear(f"its coefficients depend on {other.variable.name!r}, which is not a path")
        inputs = [each for each in self._inputs if expr.graph.descendants(each[1])[expr.ids].any()]
        for past, ahead, axis in [*inputs, *((each.past, each.ahead, each.axis) for each in paths)]:
            held = self.future.values(Expr(past.graph, past.ids.take(np.atleast_1d(rows), axis)))
            self.future.record(ahead, np.broadcast_to(held, (self.future.count, *ahead.shape)))
        return bool(inputs or paths)

    def fitted_noise(self, equation: LinearEquation) -> Noise:
        """Return the noise of an equation that is no path, at all the fitted times."""
        return self._fitted_distribution(equation.source)[1]

    def fitted_values(self, equation: LinearEquation) -> tuple[Expr, Expr]:
        """Return the fitted values (times, entries) of an equation that is no path, and their means."""
        source, past = equation.source, equation.source.past
        if source.is_residual:
            past = self._at_all_rows(source).expr(self.dynamics.responses[source.variable].value)
        values = Expr(past.graph, by_time(past.ids, source.axis))
        location, _ = self._fitted_distribution(source)
        means = location.reshape((location.shape[0], -1)).broadcast(values.shape)
        return values.log() if equation.is_logarithm else values, means

    def _fitted_distribution(self, source: Equation) -> tuple[Expr, Noise]:
        assert source.spec is not None
        reading = self._at_all_rows(source)
        parameters = [reading.expr(tensor) for tensor, _ in source.spec.parameters()]
        return location_and_noise(source.spec, source.axis, parameters)

    def _at_all_rows(self, source: Equation) -> Reading:
        """Return a translator of the fitted model in which a residual has every row, and not only the incomplete."""
        if source.is_residual:
            selection = self.dynamics.responses[source.variable].value.owner
            if selection is not None and isinstance(selection.op, INDEXING) and selection.inputs[-1].ndim == 1:
                rows = np.arange(self.future.now.shape(selection.inputs[0])[0])
                return self.future.extension({selection.inputs[-1]: rows}, steps=0)
        return self.future.now


def _chosen(dynamics: Dynamics, name: str | None, dynamic: bool) -> list[Any]:
    """Return the observed variables with the prefix `name`, or the one with that name.

    By default these are the variables without a prefix, or those of the only prefix. Single series are passed over if
    there is a choice.
    """
    model, lags = dynamics.model, {data for data, _ in dynamics.feedback.sources}
    fed_back = {variable for _, variable in dynamics.feedback.sources}
    groups: dict[str, list[Any]] = {}
    for variable, dist in dynamics.dists.items():
        if variable not in model.free_RVs and variable.ndim:
            has_lags = not lags.isdisjoint(ancestors([dist])) or variable in fed_back
            is_latent = variable.ndim == 2 and latent_path(dynamics, dist) is not None
            if not dynamic or has_lags or family(dist) is Family.KALMAN_LIKELIHOOD or is_latent:
                groups.setdefault(variable.name.rpartition("::")[0], []).append(variable)
    if not groups:
        raise NotLinear(
            "no observed variable has lags or is a `KalmanLikelihood`. Use `models.var` or `models.dsge`, or take the "
            "lags and the observations from one `pm.Data`, as in `mu=data[:-1] @ B, observed=data[1:]`"
            if dynamic
            else "the model observes no series"
        )
    if name is None:
        several = {prefix: own for prefix, own in groups.items() if any(v.ndim > 1 for v in own)} or groups
        if "" in several or len(several) == 1:
            return several.get("") or next(iter(several.values()))
    elif found := groups.get(name) or [v for own in groups.values() for v in own if v.name == name]:
        return found
    raise ValueError(f"`name` must be one of {list(groups)}, not {name!r}.")


def _inputs_over_time(dynamics: Dynamics, chosen: list[Any]) -> Iterator[tuple[Any, int]]:
    """Yield the arrays of data that have a row for each time and reach the variables `chosen`, with their time axes."""
    model, now = dynamics.model, dynamics.future.now
    lags = {data: axis for response in dynamics.responses.values() for data, axis in response.data.items()}
    lags |= {data: found.axis for data, found in dynamics.feedback.shifted.items()}
    lengths = [int(now(model.dim_lengths[dim])) for dim in dynamics.time_dims if dim in model.dim_lengths]
    lengths += [now.shape(data)[axis] for data, axis in lags.items()]
    for variable in chosen:
        if (response := dynamics.responses.get(variable)) is not None and response.mean is None:
            lengths.append(max(now.shape(variable)))
    lengths = lengths or [now.shape(variable)[0] for variable in chosen]

    def values_used(tensor: Any) -> list[Any]:
        """Return the tensors whose values `tensor` uses, unless it is a parameter, which does not run over time."""
        node, dims = tensor.owner, model.named_vars_to_dims.get(tensor.name) or [None]
        is_timed = not dynamics.time_dims.isdisjoint(dims) or tensor in dynamics.paths
        if node is None or type(node.op) in (Shape, Shape_i):
            return []
        if not is_timed and (tensor in model.free_RVs or None not in dims):
            return []
        # The rows that a factory selects are positions, whereas `effect[month]` looks up a parameter by data.
        is_selection = isinstance(node.op, INDEXING) and any(min(lengths) <= n for n in now.shape(node.inputs[0]))
        return node.inputs[: 1 if is_selection else 2 if isinstance(node.op, ASSIGNING) else None]

    roots = [tensor for variable in chosen for tensor in dynamics.dists[variable].owner.inputs]
    for data in walk(roots, values_used):
        if data.owner is None and data not in lags and getattr(data.type, "shape", None):
            shape, dims = now.shape(data), model.named_vars_to_dims.get(data.name) or ()
            named = [axis for axis, dim in enumerate(dims) if dim in dynamics.time_dims]
            axes = named or [axis for axis, n in enumerate(shape) if max(min(lengths), 2) <= n <= max(lengths)]
            if len(axes) == 1:
                yield data, axes[0]
