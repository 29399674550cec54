"""Collapses the many observed series of a state-space model to one observation per state, for faster filtering."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.graph import stable
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, grouped
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.collapse import CollapseObservations
from pymc_latent.kernels.filters.system import row_times
from pymc_latent.kernels.runtime.lanes import padded
from pymc_latent.kernels.runtime.special import LOG_2PI


def _patterns(layout: Layout) -> list[tuple[Ids, Ids]]:
    """Group the times of a state-space model that share an observation matrix and noise variances.

    Each group is returned as the indices of its observations (times, series), and the indices of the states that they
    load on. Only groups with enough series per state to be worth collapsing are returned. Observations without noise,
    or with a regression coefficient, are left out.
    """
    if limits.SERIES.allows(np.diff(layout.first_row).max()):
        return []
    rows = np.flatnonzero((layout.variance != ZERO) & (layout.offset[:, 1:] == ZERO).all(axis=1))
    nodes, alike = np.c_[layout.design, layout.variance], defaultdict(list)
    for at_one_time in grouped(rows, row_times(layout)[rows]):
        alike[nodes[at_one_time].tobytes()].append(at_one_time)
    found = [
        (np.array(times), np.flatnonzero((layout.design[times[0]] != ZERO).any(axis=0))) for times in alike.values()
    ]
    return [(rows, used) for rows, used in found if not limits.SERIES.allows(rows.shape[1] / used.size)]


def collapse_observations(layout: Layout, graph: Graph) -> tuple[Layout, Expr]:
    """Return a state-space model with fewer observations but the same posterior of the states, and a log-density term.

    The log-likelihood of the model `layout` is that of the new model plus this term. The new model's observation
    indices, `rows`, are -1 where it has combined several observations. See `kernels.filters.collapse` for the method.
    """
    if not (patterns := _patterns(layout)):
        return layout, graph(0.0)
    weights, time = 1 / Expr(graph, layout.variance).sqrt(), row_times(layout)
    inputs = [
        part.ravel()
        for rows, used in patterns
        for part in (weights.ids[rows[0]], layout.design[rows[0]][:, used].T, layout.offset[rows, 0])
    ]
    shapes = np.array([(rows.shape[1], used.size, len(rows)) for rows, used in patterns])
    series, states, times = shapes.T
    arguments, sizes = Expr(graph, np.concatenate(inputs)), states * (states + times)
    kernel = CollapseObservations(
        inputs=np.zeros(arguments.size),
        outputs=np.zeros(sizes.sum() + 1),
        shapes=shapes,
        work=np.zeros((states.max() + 1, padded(series.max()))),
    )
    *results, squares = np.split(graph.call(kernel, arguments, kernel.outputs.size).ids, np.cumsum(sizes))

    # The new rows: those that are kept, and then each pattern's.
    kept = np.ones(time.size, bool)
    kept[np.concatenate([rows.ravel() for rows, _ in patterns])] = False
    designs, constants, new_times = [layout.design[kept]], [], [time[kept]]
    for (rows, used), result in zip(patterns, results, strict=True):
        transposed_root, u = np.split(result.reshape(-1, used.size), [used.size])
        design = np.full((used.size, layout.observed.size), ZERO)
        design[:, used] = transposed_root.T
        designs.append(np.tile(design, (len(rows), 1)))
        constants.append(u.ravel())
        new_times.append(time[rows[:, 0]].repeat(used.size))
    offset = np.full((states @ times, layout.offset.shape[1]), ZERO)
    offset[:, 0] = np.concatenate(constants)
    order = np.argsort(time := np.concatenate(new_times), kind="stable")
    collapsed = replace(
        layout,
        first_row=np.searchsorted(time[order], np.arange(layout.first_row.size)),
        rows=np.r_[layout.rows[kept], np.full(len(offset), -1)][order],
        offset=np.vstack([layout.offset[kept], offset])[order],
        design=np.vstack(designs)[order],
        variance=np.r_[layout.variance[kept], np.full(len(offset), ONE)][order],
    )
    log_determinant = stable.log(Expr(graph, layout.variance[~kept])).sum()
    return collapsed, (Expr(graph, squares[0]) + log_determinant + (series - states) @ times * LOG_2PI) * -0.5
