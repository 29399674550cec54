"""`pml.news`, which divides the change in a nowcast among the values that a new vintage brings."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_latent.data.arguments import entry_point, read_horizon
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.rank import ROUND_OFF
from pymc_latent.results.linear.equations import NotLinear
from pymc_latent.results.nowcasting.edge import RaggedEdge
from pymc_latent.results.nowcasting.equations import GaussianEquations
from pymc_latent.results.nowcasting.moments import WantedMoments, WantedValues
from pymc_latent.results.nowcasting.published import Unpublished, find_target, series_names
from pymc_latent.results.nowcasting.symbolic_data import SymbolicData
from pymc_latent.results.nowcasting.vintage import Changes, read_vintage


@entry_point
def news(idata: Any, y: Any, series: Any, ahead: int = 1, *, model: Any = None, X: Any = None) -> pd.DataFrame:
    """Divide the change in a nowcast among the values that a new vintage of data adds, revises or withdraws.

    The nowcast is the mean that `nowcast` gives for one period of `series`. The impacts sum to its change from `idata`
    to `update(idata, y, refit=False)`, or to its error if `y` publishes that period. The model must be linear, with
    normal errors and no stochastic volatility.

    Withdrawn values are taken out first, revisions come next, and the new values are then added all together. So a new
    value is expected from the revised data, and its weight allows for the other new values.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pml.update` on the earlier data, or one that was read from a file.
    y
        The new vintage, or only its new and revised rows, in any form that `update` takes. The rows of a model written
        by hand are matched to its `coords`. If it observes several variables, `y` may be a dict by their names.
    series : str or int
        The series that is nowcast, as in `nowcast`.
    ahead : int
        Which of its periods is nowcast. The first is the one after its last value in the earlier data.
    model : pm.Model, optional
        The model that was sampled. By default the enclosing model, or else a factory's, from `idata`.
    X : array, data frame or dict, optional
        The regressors of the rows beyond the earlier data, as in `nowcast`.

    Returns
    -------
    pandas.DataFrame
        A row for each changed value, by `time` and `series`. An aggregate has the time of its period's last row.
        `expected` is the prediction of a new value, or the earlier value of any other. `actual` is the value in `y`,
        and NaN if it is withdrawn. At each draw of the parameters, the `impact` is the `weight` times `actual` minus
        `expected`, with a withdrawn value's prediction in place of `actual`. Each column is averaged over the draws.
        `attrs` has the `series`, the `period`, and the nowcast `before` and `after`.

    References
    ----------
    Bańbura, M. and Modugno, M. (2014). Maximum likelihood estimation of factor models on datasets with arbitrary
    pattern of missing data. Journal of Applied Econometrics 29, 133-160.

    Examples
    --------
    >>> growth = 100 * np.log(pml.datasets.load("us_macro")[["realcons", "realinv", "realgdp"]]).diff().dropna()
    >>> idata = pml.sample(model=pml.models.var(growth[:-1]), progressbar=False)
    >>> table = pml.news(idata, growth[["realcons", "realinv"]], "realgdp")
    >>> table.index.get_level_values("series").tolist()
    ['realcons', 'realinv']
    """
    ahead, edge = read_horizon(ahead, "ahead", 1), RaggedEdge(idata, model, np.random.default_rng(0))
    target, vintage = find_target(edge.tables, series, ahead), read_vintage(edge.tables, y)
    edge.reach([(target.source, target.rows), *((changes.source, changes.rows) for changes in vintage)], X)
    try:
        columns, after = _decomposition(edge, target, vintage)
    except NotLinear as reason:
        raise ValueError(
            f"Cannot divide the change in the nowcast among the releases, since {reason}. That needs a model which is "
            "linear, with normal errors. `nowcast` before and after `update` gives the whole change."
        ) from None
    table = pd.DataFrame(columns, _index(edge, target, vintage))
    name, before = series_names(edge.tables, target.source)[target.column], after - float(table["impact"].sum())
    table.attrs = {"series": name, "period": target.labels[-1], "before": before, "after": after}
    return table


class _Release(NamedTuple):
    """The effect of publishing some values together. Each field is a sum over draws, or else their mean."""

    expected: Floats
    weights: Floats
    impacts: Floats
    earlier: Floats  # the nowcast before it: ()
    effects: Floats  # on that nowcast, of each revisable value


def _decomposition(
    edge: RaggedEdge, target: Unpublished, vintage: Sequence[Changes]
) -> tuple[dict[str, Floats], float]:
    """Return the columns of the table of news, and the nowcast after it."""
    graph, data = edge.future.graph, SymbolicData(edge.dynamics)
    old, new = (np.concatenate([getattr(changes, part) for changes in vintage]) for part in ("old", "new"))
    is_added, is_withdrawn = np.isnan(old), np.isnan(new)
    is_revised = ~is_added & ~is_withdrawn

    earlier, added = ([changes[np.isnan(changes.old) == kind] for changes in vintage] for kind in (False, True))
    leaves = graph.join(data.replace(each.source, each.rows, each.columns) for each in earlier)
    equations = GaussianEquations(edge.dynamics, edge.groups, data)
    cells = graph(np.zeros(old.size)).replaced(~is_added, leaves)
    cells.ids[is_added] = graph.join(edge.cells(equations.translator, e.source, e.rows, e.columns) for e in added).ids
    own = edge.cells(equations.translator, target.source, target.rows[-1:], np.array([target.column]))
    wanted = graph.join([own, cells[~is_revised]])
    values = WantedValues(edge.future, equations.system(wanted, cells[is_withdrawn], cells[is_revised]))

    places = np.cumsum(~is_revised)  # among the wanted values
    expected, weights, impacts = old.copy(), np.zeros(old.size), np.zeros(old.size)
    if is_withdrawn.any():  # which undoes their release
        undone = _mean_release(values, old[is_revised], wanted, places[is_withdrawn], old[is_withdrawn])
        weights[is_withdrawn], impacts[is_withdrawn] = undone.weights, -undone.impacts
    release = _mean_release(values, new[is_revised], wanted, places[is_added], new[is_added])
    weights[is_revised], impacts[is_revised] = release.effects, release.effects * (new - old)[is_revised]
    expected[is_added], weights[is_added], impacts[is_added] = release.expected, release.weights, release.impacts
    columns = {"expected": expected, "actual": new, "weight": weights, "impact": impacts}
    return columns, float(release.earlier + release.impacts.sum())


def _mean_release(values: WantedValues, inputs: Floats, wanted: Expr, places: Ids, actual: Floats) -> _Release:
    """Average over the draws what it does to the first of the values `wanted` that those at `places` are `actual`."""
    is_target = wanted.ids[places] == wanted.ids[0]
    sums, counts = [], []
    for moments in values.moments(inputs):
        expected = moments.mean[:, places]
        weights = np.broadcast_to(is_target * 1.0, expected.shape) if is_target.any() else _weights(moments, places)
        parts = expected, weights, weights * (actual - expected), moments.mean[:, 0], moments.effects
        sums.append([part.sum(axis=0) for part in parts])
        counts.append(len(expected))
    return _Release(*(np.sum(part, axis=0) / sum(counts) for part in zip(*sums, strict=True)))


def _weights(moments: WantedMoments, places: Ids) -> Floats:
    """Return the coefficients (draws, places) of the first wanted value's regression on those at `places`.

    Values that an identity ties together share their weight.
    """
    covariance = moments.covariance[:, places[:, None], places]
    variances = covariance.diagonal(0, 1, 2)
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = covariance / sd[:, None] / sd[..., None] + ROUND_OFF * np.eye(places.size)
    return np.linalg.solve(correlation, (moments.covariance[:, places, 0] / sd)[..., None])[..., 0] / sd


def _index(edge: RaggedEdge, target: Unpublished, vintage: Sequence[Changes]) -> pd.MultiIndex:
    times = [changes.labels for changes in vintage if changes.rows.size] or [target.source.table.rows[:0]]
    if len({each.dtype for each in times}) > 1:
        times = [each.astype(object) for each in times]
    names = [pd.Index(series_names(edge.tables, changes.source))[changes.columns] for changes in vintage]
    return pd.MultiIndex.from_arrays([times[0].append(times[1:]), names[0].append(names[1:])], names=["time", "series"])
