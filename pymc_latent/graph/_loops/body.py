"""The body of a loop, and its division into the parts that run in sequence and those that can be vectorised."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent.graph._loops.instructions import OneStep
from pymc_latent.graph._loops.linear import Links, linear_recursion
from pymc_latent.graph._loops.nonlinear import nonlinear_recursion
from pymc_latent.graph._loops.replay import Replay
from pymc_latent.graph._loops.series import Taps
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, Mask, ranges
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import NOBODY

_LINKS_PER_OPERAND = 1  # a linear step with more coefficients, such as that of T P T', is cheaper as it was written


class LoopBody:
    """One step of a loop over n times, written in the model's graph with placeholder leaves for what changes.

    Declare the sequences and the states, build the new states from the placeholders, and pass those to `solve`.
    `over_time` then gives any expression of the step at all times. What is the same in every step needs no declaring.
    """

    def __init__(self, graph: Graph, n: int) -> None:
        self.graph, self.n = graph, n
        self._replay = Replay(graph, graph, n)
        self._sequences: list[Expr] = []
        self._lagged: list[Expr] = []  # the placeholders of the taps
        self._taps: list[tuple[int, Ids]] = []  # the state that each reads, and its values until that has begun
        self._states = 0

    def sequence(self, values: Expr) -> Expr:
        """Return an expression that stands for values[t] in step t. Entries that never change stand for themselves."""
        flat = values.ids.reshape(self.n, -1)
        changes = (flat != flat[0]).any(axis=0)
        series = Expr(self.graph, flat[:, changes].T)
        leaves = self.graph.leaves(np.ones(len(series.ids)))
        self.graph.assume_non_negative(leaves[series.non_negative.all(axis=1)])
        self._replay.bind(leaves, series)
        self._sequences.append(leaves)
        return values[0].ravel().replaced(changes, leaves).reshape(values.shape[1:])

    def state(self, start: Expr, lags: Sequence[int]) -> list[Expr]:
        """Declare an array of states with the initial values `start` (times, ...), and return it at each of `lags`."""
        history = start.ids.reshape(len(start.ids), -1).T
        placeholders = [self.graph.leaves(np.ones(start.shape[1:])) for _ in lags]
        self._lagged += placeholders
        self._taps += [(self._states + i, own[-lag:]) for lag in lags for i, own in enumerate(history)]
        self._states += len(history)
        return placeholders

    def changing(self) -> Mask:
        """Return a mask of the graph's nodes that differ from step to step."""
        return self.graph.descendants(self.graph.join([*self._sequences, *self._lagged]))

    def as_data(self, expr: Expr) -> np.ndarray | None:
        """Return the values (n, ...) of an expression that depends on data alone, or None for any other."""
        if self.graph.descendants(self.graph.join(self._lagged))[expr.ids].any():
            return None
        below = Expr(self.graph, self.graph.ancestors(expr, known=~self.changing()))
        if np.isin(below.op, (ops.CALL, ops.VECTOR)).any():
            return None
        values = self.over_time(expr)
        return values.value if values.known.all() else None

    def over_time(self, expr: Expr) -> Expr:
        """Return an expression of the step at all times, with time as a new first axis."""
        return Expr(self.graph, np.moveaxis(self._replay(expr).ids, -1, 0))

    def solve(self, updates: Expr) -> None:
        """Compute the paths of the states, given the new value of each in the order of their declaration.

        States are solved in stages, each of which reads only itself and earlier ones. So a Kalman filter becomes a
        loop for the covariance, a linear recursion for the mean, and a running sum for the likelihood. Afterwards
        these states count as sequences, and further ones may be declared.
        """
        graph, lagged, taps = self.graph, self.graph.join(self._lagged), self._without_copies(updates)
        cycle, paths = _cycles(updates, lagged, taps.row), Expr(graph, np.zeros((updates.size, self.n)))
        pending = np.isin(np.arange(updates.size), taps.row)
        while pending.any():
            unknown = pending[taps.row]
            reads = graph.propagate(lagged[unknown], cycle[taps.row[unknown]])[updates.ids]
            if (ready := pending & (reads == NOBODY)).any():
                paths.ids[ready] = self._replay(updates[ready]).ids
            else:
                ready = pending & ~np.isin(cycle, cycle[pending & (reads != cycle)])
                own = ready[taps.row] & np.isin(lagged.ids, graph.ancestors(updates[ready]))
                renumbered = replace(taps[own], row=(np.cumsum(ready) - 1)[taps.row[own]])
                paths.ids[ready] = self._recursion(updates[ready], lagged[own], renumbered, cycle[ready]).ids
                self._replay.bind(updates[ready], paths[ready])
            self._replay.bind(lagged[ready[taps.row]], taps[ready[taps.row]].values(paths))
            pending &= ~ready
        self._sequences += self._lagged
        self._lagged, self._taps, self._states = [], [], 0

    def _without_copies(self, updates: Expr) -> Taps:
        """Return the taps, with those of a state that only copies another redirected to a longer lag of that other.

        A vector of seasonal effects that is shifted by one place in each step thus becomes a single state.
        """
        tap_of = dict(zip(self.graph.join(self._lagged).ids.tolist(), self._taps, strict=True))
        rows, starts = [], []
        for row, start in self._taps:
            seen, parts = {row}, [start]
            while (copied := tap_of.get(int(updates.ids[row]))) and copied[0] not in seen:
                row, earlier = copied
                seen.add(row)
                parts.append(earlier)
            rows.append(row)
            starts.append(np.concatenate(parts)[: self.n])
        lags = np.array([len(start) for start in starts], np.int64)
        return Taps(np.array(rows, np.int64), lags, self.graph.join(Expr(self.graph, start) for start in starts))

    def _recursion(self, updates: Expr, lagged: Expr, taps: Taps, cycle: Ids) -> Expr:
        """Return the paths (m, n) of states whose `updates` read no unknown but their own taps `lagged`."""
        graph = self.graph
        moving = graph.descendants(lagged)
        operands, _ = _operands(Expr(graph, graph.ancestors(updates, known=~moving)))
        most_links = _LINKS_PER_OPERAND * operands.size + updates.size
        if linear := self._linear(updates, lagged, taps, most_links):
            return linear_recursion(*linear)
        if (paths := self._linear_in_squares(updates, lagged, taps, most_links)) is not None:
            return paths
        inputs = Expr(graph, np.unique(operands[~moving[operands]]))
        inputs, small = inputs[~inputs.known], Graph()
        copy, leaves = Replay(graph, small, 1), small.leaves(np.zeros(inputs.size + lagged.size))
        copy.bind(graph.join([inputs, lagged]), leaves)
        step = OneStep(leaves[: inputs.size], leaves[inputs.size :], copy(updates).ravel())
        return nonlinear_recursion(step, self._replay(inputs), taps, cycle)

    def _linear(self, updates: Expr, lagged: Expr, taps: Taps, most_links: int) -> tuple[Expr, Links] | None:
        """Return the offsets and the links of a step that is linear in its taps, or None for any other step.

        The terms in the initial values are part of the offsets.
        """
        try:
            form = affine(updates, lagged)
        except Nonlinear:
            return None
        if form.row.size > most_links:
            return None
        links = Links(form.row, taps.row[form.column], taps.lag[form.column], self._replay(form.coefficient))
        offset = self._replay(form.offset)
        time, link = ranges(0 * links.lag, links.lag)
        cells, cell = np.unique(links.row[link] * self.n + time, return_inverse=True)
        start = taps.start[taps.first[form.column[link]] + time]
        early = offset.ravel()[cells] + self.graph.dot(links.coefficient[link, time], start, cell, cells.size)
        return offset.ravel().replaced(cells, early).reshape(offset.shape), links

    def _linear_in_squares(self, updates: Expr, lagged: Expr, taps: Taps, most_links: int) -> Expr | None:
        """Return the paths of standard deviations whose squares obey a linear recursion, as in GARCH, or else None."""
        if (updates.op != ops.SQRT).any():
            return None
        graph, variances, squares = self.graph, updates.a, lagged * lagged
        if np.isin(lagged.ids, graph.ancestors(variances, known=np.isin(np.arange(len(graph)), squares.ids))).any():
            return None
        if not (linear := self._linear(variances, squares, replace(taps, start=taps.start * taps.start), most_links)):
            return None
        paths, (_, links) = linear_recursion(*linear), linear
        if variances.non_negative.all():
            return paths.sqrt()
        # The root of a negative number is NaN, and so is everything that is computed from it later.
        ones = graph(np.ones(links.coefficient.shape))
        spoilt = linear_recursion(paths.apply(ops.LT, 0.0), links._replace(coefficient=ones))
        return paths.sqrt() + spoilt.apply(ops.WHEN, np.nan)


def _operands(nodes: Expr) -> tuple[Ids, Ids]:
    """Return every operand of some elementwise operations and sums, and the node that reads it."""
    plain, sums = nodes[ops.ELEMENTWISE[nodes.op]], nodes.ids[nodes.op == ops.DOT]
    left, right, owner = nodes.graph.operands(sums)
    return np.r_[plain.a.ids, plain.b.ids, left, right], np.r_[plain.ids, plain.ids, sums[owner], sums[owner]]


def _cycles(updates: Expr, lagged: Expr, rows: Ids) -> Ids:
    """Label the states so that two share a label only if each depends on the other's past.

    These are the strongly connected components of the step's graph, with an edge from each state to its taps.
    """
    graph = updates.graph
    operands, readers = _operands(Expr(graph, graph.ancestors(updates, known=~graph.descendants(lagged))))
    source, target = np.r_[operands, updates.ids[rows]], np.r_[readers, lagged.ids]
    nodes = np.unique(np.r_[source, target, updates.ids])
    ends = np.searchsorted(nodes, source), np.searchsorted(nodes, target)
    edges = sparse.coo_array((np.ones(source.size, bool), ends), shape=(nodes.size, nodes.size))
    _, label = connected_components(edges, connection="strong")
    return label[np.searchsorted(nodes, updates.ids)].astype(np.int64)
