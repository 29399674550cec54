"""The description of how a model moves in time, read from its graph in the same way for every model.

    future = Future(model, posterior, steps, rng)
    dynamics = Dynamics(future)
    future.replace(regressors, past_and_future_rows)  # for each input with a known future
    dynamics.describe(dynamics.needed(variables))
    Simulation(future, dynamics.equations, dynamics.leverages).run()

`equations` has an `Equation` for each path, observed series and other random variable that runs over time. Its future
entries are leaves of `future.graph`, and its parameters are expressions in the posterior's leaves and the leaves of the
equations. So a lag is a dependence of an equation's parameters on earlier leaves, and `graph.algebra.affine(mean,
leaves)` gives the coefficients of a linear model, or raises `Nonlinear`. `future.values(expr)` evaluates an expression
at every draw once its leaves have been recorded, and `future.later(tensor, name)` translates any tensor of the model.

`responses` lists the observed variables that have lags, with the data that hold them. `future.extension({data: leaves},
steps=0)` translates the fitted model with those data as variables, which shows the lags within the sample.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import imputed_variables
from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.recursions import recursion_inputs
from pymc_latent.results.bounds import narrows_support
from pymc_latent.results.matching import dims_of
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import naming, parameter_axes, read_spec, time_axis, with_location
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.lags import continue_data, find_responses, skips_first_time
from pymc_latent.results.time.leverage import CorrelatedShock, find_leverage
from pymc_latent.results.time.paths import PATHS, path_parameters
from pymc_latent.terms.families import Family, family

STATE_BOUNDS = (
    "State the bound in a distribution, such as `pm.Truncated`, `pm.HalfNormal` or, for censored data, "
    "`pm.Censored`. Or leave out of `var_names` all that depends on it."
)
_RECURSIVE = (*PATHS, Family.KALMAN_LIKELIHOOD)


class Dynamics:
    """A model's time-indexed variables and their equations. `time_dims` names dimensions that are known to be time.

    Attributes
    ----------
    dists
        Maps each random variable to its distribution. Data that PyMC imputes appear once, under the user's name.
    time_dims, ordered_dims
        The dimensions that grow, and those of them that are certainly time and no cross-section.
    responses
        The observed variables whose data also supply lags.
    equations, leverages
        The result of `describe`.
    """

    def __init__(self, future: Future, time_dims: Iterable[str] = ()) -> None:
        self.future, self.model = future, future.model
        self.dists = self._distributions()
        self.time_dims = set(time_dims)
        for variable, dist in self.dists.items():
            if family(dist) in _RECURSIVE:
                self.time_dims.add(self.dims(variable)[dist.ndim - dist.owner.op.ndim_supp])
        self._shocks = {} if self.time_dims else self._shocks_with_their_dims()
        self.time_dims |= set(self._shocks.values())
        self.ordered_dims = set(self.time_dims)
        self.responses = {response.variable: response for response in find_responses(future, self.time_dims)}
        self.equations: list[Equation] = []
        self.leverages: list[CorrelatedShock] = []
        self._lagged: dict[Any, tuple[int, Expr]] = {}  # the time axis and the future leaves of each response

    @property
    def paths(self) -> list[Any]:
        """The model's free variables that are latent paths, or the shocks of a `cumsum` or `scan` over time."""
        return [rv for rv in self.model.free_RVs if family(rv) in PATHS or rv in self._shocks]

    @property
    def variables(self) -> list[Any]:
        """The model's random variables and deterministics, each after those on which it depends."""
        return [v for v in self.model.named_vars.values() if v in self.dists or v in self.model.deterministics]

    def dims(self, variable: Any) -> tuple[str, ...]:
        return dims_of(self.model, variable.name, variable.ndim)

    def needed(self, wanted: Iterable[Any]) -> list[Any]:
        """Return the variables `wanted`, with all those on which they depend at the same time or through lags."""
        found = set(ancestors(wanted))
        while more := [v for v, each in self.responses.items() if v not in found and not found.isdisjoint(each.data)]:
            found |= set(ancestors(more))
        return [variable for variable in self.variables if variable in found]

    def describe(self, variables: list[Any]) -> None:
        """Extend the model over the forecast steps, and find the equations of those `variables` that run over time."""
        self._continue_lags()
        self._use_stored(variables)
        for variable in (variable for variable in variables if variable in self.dists):
            with naming(variable):
                dist = self.dists[variable]
                equation = (self._recursive if family(dist) in _RECURSIVE else self._independent)(variable, dist)
            if equation is not None:
                self.equations.append(equation)
        self._find_remaining_leverage(variables)

    def _distributions(self) -> dict[Any, Any]:
        model, dists = self.model, {rv: rv for rv in self.model.basic_RVs}
        imputed = imputed_variables(model)
        for whole in model.deterministics:
            seen, unseen = (model.named_vars.get(f"{whole.name}_{part}") for part in ("observed", "unobserved"))
            if seen in model.observed_RVs and unseen in imputed:
                dists[whole] = unseen.owner.inputs[0] if family(unseen) is Family.PARTLY_OBSERVED else unseen
                del dists[seen], dists[unseen]
        return dists

    def _shocks_with_their_dims(self) -> dict[Any, str]:
        """Map each free variable that holds the shocks of a `cumsum` or `scan` over time to its time dimension.

        A recursion is taken to run over time if its input has exactly one named dimension, and an observed variable has
        that dimension too.
        """
        dims = self.model.named_vars_to_dims
        observed = {dim for rv in self.dists if rv not in self.model.free_RVs for dim in dims.get(rv.name, ())}
        shocks = {rv: dims.get(rv.name, ()) for rv in recursion_inputs(self.model)}
        return {rv: own[0] for rv, own in shocks.items() if len(own) == 1 and own[0] in observed}

    def _continue_lags(self) -> None:
        """Extend the data that supply lags, and then every time dimension."""
        future = self.future
        for variable, response in list(self.responses.items()):
            if future.extended.issuperset(response.data):
                del self.responses[variable]
                data, axis = next(iter(response.data.items()))
                if skips_first_time(future, response.value, data, axis):
                    warn(
                        f"X has the future of {data.name!r}, which holds the lags of {variable.name!r}. Each step is "
                        "predicted from those values, and not from the forecast. Leave it out of X to feed that back."
                    )
        windows = [future.now.shape(r.value) for r in self.responses.values() if r.mean is None]
        others = [(max(future.now.shape(v), default=0),) for v in self.dists if v not in self.model.free_RVs]
        future.windows.update(*(windows if self.responses else others))
        self._lagged = continue_data(future, list(self.responses.values())) if self.responses else {}
        for variable, (axis, _) in self._lagged.items():
            named = [(data, own) for data, own in self.responses[variable].data.items() if data in self.model.data_vars]
            self.ordered_dims |= {self.dims(tensor)[own] for tensor, own in [(variable, axis), *named]}
        self.time_dims |= self.ordered_dims
        for dim in self.time_dims & set(self.model.dim_lengths):
            length = self.model.dim_lengths[dim]
            future.replace(length, np.asarray(future.now(length) + future.steps))

    def _use_stored(self, variables: list[Any]) -> None:
        """Let the forecast use the saved draws of deterministics whose inputs were not saved during sampling.

        Such deterministics cannot be recomputed from the posterior. Only two kinds of `variables` are treated in this
        way: series with imputed missing values, and deterministics that depend on no time series.
        """
        timed = self.future.extended | {
            variable
            for variable, dist in self.dists.items()
            if family(dist) in PATHS
            or variable not in self.model.free_RVs
            or self.time_dims.intersection(self.dims(variable))
        }
        residuals = {variable for variable, response in self.responses.items() if response.mean is not None}
        for variable in variables:
            imputed = variable in self.dists and variable not in self.model.basic_RVs
            if imputed or (variable not in self.dists and timed.isdisjoint(ancestors([variable]))):
                self.future.use_stored(variable)
            elif variable not in self.dists and not residuals.isdisjoint(ancestors([variable])):
                self.future.use_stored_entries(variable)

    def _recursive(self, variable: Any, dist: Any) -> Equation:
        """Return the equation of a path or a `KalmanLikelihood`."""
        if self.model.rvs_to_transforms.get(variable) is not None:
            raise NotImplementedError("its transform confines the path, which then has no known future")
        axis, future = dist.ndim - dist.owner.op.ndim_supp, self.future
        parameters = [future.split(tensor, own, variable.name) for tensor, own in path_parameters(future, dist)]
        return Equation(variable, dist, axis, *self._extend(variable, axis), parameters)

    def _independent(self, variable: Any, dist: Any) -> Equation | None:
        """Return the equation of a variable that is independent over time given its parameters, or None."""
        future, name = self.future, variable.name
        named = [axis for axis, dim in enumerate(self.dims(variable)) if dim in self.time_dims]
        parents = [v for v in self.model.basic_RVs if v is not dist and v.name != f"{name}_observed"]
        inputs = set(ancestors(dist.owner.inputs, blockers=parents))
        driven = not (future.extended - set(self.model.dim_lengths.values())).isdisjoint(inputs)
        if not variable.ndim or not (named or driven):
            return None
        if variable in self.responses and variable not in self._lagged:
            raise self._unrecoverable(variable)
        lifted = variable is not dist and dist in self.model.free_RVs
        spec = read_spec(future, dist, future.now.shape(variable) if lifted else None)
        response = self.responses.get(variable)
        is_residual = response is not None and response.mean is not None
        if response is not None and is_residual:
            spec = with_location(spec, response.mean)
        if variable not in self.model.free_RVs:
            self._add_leverage(spec, future.now.expr(variable if response is None else response.value), name)
        axis = named[0] if named and response is None else time_axis(future, spec, name)
        if axis is None:
            is_part = any(r.mean is not None and not inputs.isdisjoint(r.data) for r in self.responses.values())
            if variable in self.model.free_RVs or (is_part and response is None):  # the rows without missing values
                return None
            tensors = [tensor for tensor, _ in spec.parameters()]
            raise future.refusal(name, tensors, "it does not grow with the series on which it depends")
        if variable is dist and narrows_support(future.now, self.model, variable):
            raise ValueError(
                f"Cannot forecast {name!r}: its transform confines it, and the future would be drawn without "
                f"that bound. {STATE_BOUNDS}"
            )
        parameters = [future.split(tensor, own, name) for tensor, own in parameter_axes(spec, axis)]
        return Equation(variable, dist, axis, *self._extend(variable, axis), parameters, spec, is_residual)

    def _extend(self, variable: Any, axis: int) -> tuple[Expr, Expr]:
        """Give a variable its future entries, and return its series' past and the leaves of its future."""
        future, response = self.future, self.responses.get(variable)
        past = future.now.expr(variable)
        if response is None:
            ahead = future.graph.leaves(np.ones((*past.shape[:axis], future.steps, *past.shape[axis + 1 :])))
        elif variable in self._lagged and self._lagged[variable][0] == axis:
            ahead = self._lagged[variable][1]
        else:
            raise self._unrecoverable(variable)
        future.expect(ahead)
        if response is not None and response.mean is not None:
            future.replace(variable, np.zeros(np.concatenate([past.ids, ahead.ids], axis).shape))
            return future.now.expr(response.value), ahead
        future.replace(variable, Expr(future.graph, np.concatenate([past.ids, ahead.ids], axis)))
        return past, ahead

    def _unrecoverable(self, variable: Any) -> ValueError:
        data = next(iter(self.responses[variable].data))
        return ValueError(
            f"Cannot forecast {variable.name!r}: the model takes lags from {_label(data)}, whose next values do not "
            "follow from those of its observations. These must run in ascending order to the end of the data, as "
            "`data[1:]` does, or be their differences, ratios or logarithms. Or pass the future of the data in X."
        )

    def _add_leverage(self, spec: Any, values: Expr, name: str) -> None:
        paths = [equation for equation in self.equations if equation.family in PATHS]
        if (found := find_leverage(self.future, spec, values, paths, name)) is None:
            return
        if any(other.path is found.path for other in self.leverages):
            raise NotImplementedError(f"several observations depend on the next shock of {found.path.variable.name!r}")
        self.leverages.append(found)

    def _find_remaining_leverage(self, variables: list[Any]) -> None:
        """Look for leverage in observations that are not forecast, and drop that of a missing value nothing uses."""
        future, paths = self.future, {equation.variable for equation in self.equations if equation.family in PATHS}
        for variable, dist in self.dists.items():
            if variable in variables or variable in self.model.free_RVs or paths.isdisjoint(ancestors([dist])):
                continue
            if family(dist) in (Family.NORMAL, Family.STUDENT_T) and variable.ndim == 1:
                self._leverage_of_unwanted(variable, dist)
        reads = Expr(future.graph, np.concatenate([[], *(equation.reads().ravel() for equation in self.equations)]))
        self.leverages = [e for e in self.leverages if e.value.known or e.value.ids in future.graph.ancestors(reads)]

    def _leverage_of_unwanted(self, variable: Any, dist: Any) -> None:
        future, response = self.future, self.responses.get(variable)
        try:
            lifted = variable is not dist and dist in self.model.free_RVs
            spec = read_spec(future, dist, future.now.shape(variable) if lifted else None)
            if response is not None and response.mean is not None:
                spec = with_location(spec, response.mean)
            self._add_leverage(spec, future.now.expr(variable if response is None else response.value), variable.name)
        except (ValueError, NotImplementedError):
            return


def _label(data: Any) -> str:
    return "its data" if data.name is None else repr(data.name)
