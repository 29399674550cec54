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

`feedback` has the observed variables that have lags, with the data that hold them. `future.extension({data: leaves},
steps=0)` translates the fitted model with those data as variables, which shows the lags within the sample.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import imputed_variables
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.recursions import recursion_inputs
from pymc_latent.results.bounds import narrows_support
from pymc_latent.results.matching import dims_of
from pymc_latent.results.time.equations import Equation
from pymc_latent.results.time.families import (
    DistSpec,
    naming,
    parameter_axes,
    read_spec,
    time_axis,
    with_location,
    with_mixing,
)
from pymc_latent.results.time.feedback import LagFeedback
from pymc_latent.results.time.future import Future
from pymc_latent.results.time.lags import is_observed_at_zero, regressors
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
    feedback, responses
        The model's lags, and the observed variables whose own data supply them.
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
        observed = [variable for variable in self.dists if variable not in self.model.free_RVs]
        self.feedback = LagFeedback(future, observed, self.time_dims)
        self.responses = self.feedback.responses
        self.equations: list[Equation] = []
        self.leverages: list[CorrelatedShock] = []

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
        feeds = [(variable, data) for data, variable in self.feedback.sources if data not in self.future.extended]
        while more := [variable for variable, data in feeds if data in found and variable not in found]:
            found |= set(ancestors(more))
        return [variable for variable in self.variables if variable in found]

    def describe(self, variables: list[Any]) -> None:
        """Extend the model over the forecast steps, and find the equations of those `variables` that run over time."""
        self._extend_time()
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

    def _extend_time(self) -> None:
        """Extend the data that supply lags, and then every time dimension."""
        future = self.future
        self.feedback.extend()
        axes = self.feedback.time_axes.items()
        self.ordered_dims |= {self.dims(tensor)[axis] for tensor, axis in axes if tensor.name in self.model.named_vars}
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
        growing = future.extended - set(self.model.dim_lengths.values())
        driven = not growing.isdisjoint(ancestors(dist.owner.inputs, blockers=parents))
        if not variable.ndim or not (named or driven):
            return None
        self._require_readable(variable, dist)
        spec, response = self._spec(variable, dist), self.responses.get(variable)
        if variable not in self.model.free_RVs:
            self._add_leverage(spec, variable)
        axis = self.feedback.time_axes.get(variable)
        if axis is None:
            axis = named[0] if named else time_axis(future, spec, name)
        if axis is None:
            tensors = [tensor for tensor, _ in spec.parameters()]
            used = set(ancestors(tensors, blockers=parents))
            # The rows without missing values are only a part of a series that a residual continues.
            is_part = any(r.mean is not None and not used.isdisjoint(r.data) for r in self.responses.values())
            if variable in self.model.free_RVs or is_part or growing.isdisjoint(used):
                return None
            raise future.refusal(name, tensors, "it does not grow with the series on which it depends")
        if variable is dist and narrows_support(future.now, self.model, variable):
            raise ValueError(
                f"Cannot forecast {name!r}: its transform confines it, and the future would be drawn without "
                f"that bound. {STATE_BOUNDS}"
            )
        parameters = [future.split(tensor, own, name) for tensor, own in parameter_axes(spec, axis)]
        is_residual = response is not None and response.mean is not None
        return Equation(variable, spec.dist, axis, *self._extend(variable, axis), parameters, spec, is_residual)

    def _require_readable(self, variable: Any, dist: Any) -> None:
        """Raise a ValueError if a variable's lags cannot be continued, or if it is a residual of an unknown form."""
        future = self.future
        self.feedback.require_recoverable(variable)
        if variable in self.responses or not is_observed_at_zero(future, dist):
            return
        if not future.extended.issuperset(regressors(future, future.now.shape(dist), dist.owner.inputs)):
            raise ValueError(
                f"Cannot forecast {variable.name!r}: it is observed at zero, as a residual is, but its mean is neither "
                "`series - mean` nor `(series - mean) @ U`. Write it so, or pass the series as `observed`. If it is no "
                "residual, pass the future of its data in X."
            )

    def _spec(self, variable: Any, dist: Any) -> DistSpec:
        """Return the distribution of a variable, or that of its series if it is a residual."""
        future, response = self.future, self.responses.get(variable)
        lifted = variable is not dist and dist in self.model.free_RVs
        spec = read_spec(future, dist, future.now.shape(variable) if lifted else None)
        if response is None or response.mean is None:
            return spec
        if response.mixing is None:
            return with_location(spec, response.mean)
        return with_mixing(spec, response.mean, response.mixing)

    def _extend(self, variable: Any, axis: int) -> tuple[Expr, Expr]:
        """Give a variable its future entries, and return its series' past and the leaves of its future."""
        future, response = self.future, self.responses.get(variable)
        past, ahead = self.feedback.past(variable), self.feedback.leaves(variable, axis)
        whole = Expr(future.graph, np.concatenate([past.ids, ahead.ids], axis))
        future.replace(variable, whole if response is None or response.mean is None else np.zeros(whole.shape))
        return past, ahead

    def _add_leverage(self, spec: DistSpec, variable: Any) -> None:
        paths = [equation for equation in self.equations if equation.family in PATHS]
        if (found := find_leverage(self.future, spec, self.feedback.past(variable), paths, variable.name)) is None:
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
                with suppress(ValueError, NotImplementedError):  # it need not have a future
                    self._add_leverage(self._spec(variable, dist), variable)
        reads = Expr(future.graph, np.concatenate([[], *(equation.reads().ravel() for equation in self.equations)]))
        self.leverages = [e for e in self.leverages if e.value.known or e.value.ids in future.graph.ancestors(reads)]
