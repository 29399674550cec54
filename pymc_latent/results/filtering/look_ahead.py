"""Checks that later data cannot reach a result through the observations' parameters or a variable's posterior draws."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.translate import Translator
from pymc_latent.reading.model import Structure
from pymc_latent.reading.recursions import recursion_inputs
from pymc_latent.results.bounds import variables_in
from pymc_latent.results.filtering.axes import POSITIONS, TimeAxis, time_axes
from pymc_latent.results.filtering.groups import MANY
from pymc_latent.results.filtering.series import Scored, largest_label
from pymc_latent.results.time.dynamics import Dynamics
from pymc_latent.results.time.lags import Response
from pymc_latent.terms.term import Variable

_WAY_OUT = "Sort the rows by time, and write each time in terms of that time and earlier ones."


def require_no_later_data(structure: Structure, dynamics: Dynamics, observed: Sequence[Scored], refusal: str) -> None:
    """Raise a ValueError if an observation's parameters read later observations. Its message begins with `refusal`."""
    model = structure.model
    unknown = {each.series.name: np.full(each.values.shape, np.nan) for each in observed}
    axes = time_axes(model, dynamics.time_dims & set(model.dim_lengths), unknown)
    series = [rv for rv in model.observed_RVs if rv.name in axes and axes[rv.name].calendar[0] != POSITIONS]
    for child in series:
        for parent in (rv for rv in variables_in(model, child.owner.inputs) if rv in series):
            own, other = axes[child.name], axes[parent.name]
            if own.calendar == other.calendar and _reads_later_variable(structure, child, own, parent, other):
                raise ValueError(
                    f"{refusal}the parameters of {child.name!r} read later values of the observed {parent.name!r}. "
                    f"{_WAY_OUT}"
                )
    for rv, response in dynamics.responses.items():
        is_newest_first = rv.name in axes and axes[rv.name].start[0] > axes[rv.name].start[-1]
        for data in (data for data in response.data if data in model.data_vars and response.mean is None):
            if _reads_later_rows(dynamics, response, data, is_newest_first):
                raise ValueError(
                    f"{refusal}the parameters of {rv.name!r} read later values of {data.name!r}. {_WAY_OUT}"
                )


def _reads_later_variable(structure: Structure, child: Any, own: TimeAxis, parent: Any, other: TimeAxis) -> bool:
    model, graph = structure.model, structure.graph
    leaves = graph.leaves(structure.translator(parent))
    givens = {value: structure.translator.expr(rv) for rv, value in structure.reference.values.items()}
    density = Translator(graph, givens | {model.rvs_to_values[parent]: leaves}).expr(structure.reference.logps[child])
    if own.axis >= len(density.shape):
        return False
    (start, _), (_, end) = other.intervals(leaves.shape), own.intervals(density.shape)
    times, ranks = np.unique(start.ravel(), return_inverse=True)
    latest = largest_label(density, leaves.ravel(), ranks)
    return bool(((latest >= 0) & (times[latest] >= end)).any())


def _reads_later_rows(dynamics: Dynamics, response: Response, data: Any, is_newest_first: bool) -> bool:
    """Return whether the parameters of an observed variable take a lead from the `data` that hold its values."""
    future, node = dynamics.future, response.variable.owner
    leaves = future.graph.leaves(future.now(data))
    rows = np.indices(leaves.shape)[response.data[data]].ravel()
    rows, translator = rows.max() - rows if is_newest_first else rows, future.extension({data: leaves}, steps=0)

    def latest(expr: Expr) -> np.ndarray:
        return largest_label(expr, leaves.ravel(), rows)

    own = latest(translator.expr(response.value))
    for tensor in (tensor for tensor in node.inputs if getattr(tensor, "ndim", 0) == own.ndim):
        with suppress(ValueError):  # a parameter that has no entry for each observation
            read = np.broadcast_to(latest(translator.expr(tensor)), own.shape)
            if ((own < read) & (read < rows.max())).any():  # a statistic of all the data, such as the mean, is no lead
                return True
    return False


def check_parameters(
    model: Any, parameters: Mapping[Variable, bool], observed: Sequence[Scored], refusal: str, strict: bool
) -> None:
    """Warn of a variable that looks like a latent path but is not integrated out, so that its draws are used.

    `parameters` says of each variable whether it runs over time. It is suspected if it does, or if it has more than
    half as many entries as there are observations. A ValueError is raised instead if it drives a `cumsum` or `scan`,
    or if it runs over time and `strict` is set.
    """
    observations = sum(each.positions.size if each.is_entrywise else each.values.size for each in observed)
    recursive = recursion_inputs(model)
    for variable, runs_over_time in parameters.items():
        if 2 * variable.size <= max(observations, 2) and not runs_over_time:
            continue
        if variable.rv in recursive:
            raise ValueError(
                f"{refusal}{variable.name!r} drives a `cumsum` or `scan` that is not read as a path, and its draws "
                "depend on later data. Use `backtest`."
            )
        if strict and runs_over_time:
            raise ValueError(
                f"{refusal}{variable.name!r} has an entry for each time that no filter can integrate out, and its "
                "draws depend on later data. If it holds latent scales, use a Student-t or a negative binomial instead."
            )
        if variable.size >= MANY:
            warn(
                f"{variable.name!r} has {variable.size} entries for {observations} observations, and is not a path. "
                "The results are given its draws, which depend on all the data, so they may be too optimistic."
            )
