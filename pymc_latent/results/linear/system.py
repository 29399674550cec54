"""Solve the linear equations of all forecast steps, u = A u + e, by substitution at many posterior draws at once."""

from collections.abc import Iterator, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from pymc_latent.graph.algebra import Affine, Nonlinear, affine
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.results.linear.equations import LinearEquation, NotLinear
from pymc_latent.results.linear.noise import of_draws
from pymc_latent.results.time.future import Future

_BATCH_SIZE = 500_000  # the numbers in the arrays of one batch of draws, which then stay in the cache


class _Coefficients(NamedTuple):
    """The block of A by which one equation at one `step` depends on the unknowns `inputs`."""

    step: int
    rows: slice
    inputs: slice | Ids
    matrix: int  # its place among the distinct blocks
    present: int  # the first unknown of its step; inputs before that are lags


class Solver:
    """The matrix A at a batch of draws. Its methods change an array (draws, unknowns, k) in place."""

    def __init__(self, blocks: Sequence[_Coefficients], matrices: Sequence[Floats]) -> None:
        self._blocks, self._matrices = blocks, matrices

    def propagate(self, values: Floats, first_step: int = 0) -> None:
        """Replace e by u. The rows of the steps before `first_step` are taken to hold u already."""
        for block in (block for block in self._blocks if block.step >= first_step):
            values[:, block.rows] += self._matrices[block.matrix] @ values[:, block.inputs]

    def trace_back(self, weights: Floats) -> None:
        """Replace the weights of k sums of u by the weights of the same sums in terms of e."""
        for block in reversed(self._blocks):
            weights[:, block.inputs] += self._matrices[block.matrix].mT @ weights[:, block.rows]

    def without_lags(self) -> "Solver":
        """Return the solver for the part of A that ties together the values of one step."""
        blocks, matrices = [], list[Floats]()
        for block in self._blocks:
            inputs = np.r_[block.inputs]
            if (is_present := inputs >= block.present).any():
                blocks.append(block._replace(inputs=inputs[is_present], matrix=len(matrices)))
                matrices.append(self._matrices[block.matrix][..., is_present])
        return Solver(blocks, matrices)


class StackedSystem:
    """The `equations` over the first `steps` steps, whose means must be linear in the `unknowns`.

    The unknowns are any fitted values `start`, and then the values of each step, equation by equation. `positions` maps
    each equation to the places (steps, entries) of its values among them. The offsets of the means count as part of e.
    """

    def __init__(
        self, future: Future, equations: Sequence[LinearEquation], steps: int, start: Expr | None = None
    ) -> None:
        graph, self._future, self.equations = future.graph, future, equations
        start = graph.join([]) if start is None else start
        values, means = (
            np.hstack([getattr(each, part).ids[:steps] for each in equations]) for part in ("values", "mean")
        )
        self.unknowns = graph.join([start, Expr(graph, values)])
        places = start.size + np.arange(values.size).reshape(values.shape)
        ends = np.cumsum([each.values.shape[1] for each in equations])
        self.positions = dict(zip(equations, np.split(places, ends[:-1], axis=1), strict=True))
        form = self._linear_form(graph.join([graph(np.zeros(start.size)), Expr(graph, means)]), start)
        self.offsets = form.offset
        self.coefficients = Expr(graph, np.union1d(form.coefficient.ids, [ZERO]))
        self._matrices: list[Ids] = []  # each distinct block of A, as positions in `coefficients`
        self._firsts = places[:, 0]  # the first unknown of each step
        self._blocks = self._in_order(form)

    @property
    def longest_lag(self) -> int:
        """The most steps by which an unknown precedes one that depends on it."""
        earliest = [np.r_[block.inputs][0] for block in self._blocks]
        steps = np.searchsorted(self._firsts, earliest, side="right") - 1
        return int(np.max([block.step for block in self._blocks] - steps, initial=0))

    def solvers(self, columns: int) -> Iterator[tuple[slice, Solver]]:
        """Yield batches of draws, each with its solver. The caller's arrays have this many `columns`."""
        table, count = self._future.values(self.coefficients), self._future.count
        size = max(_BATCH_SIZE // (self.unknowns.size * columns + sum(each.size for each in self._matrices)), 1)
        for first in range(0, count, size):
            draws = slice(first, min(first + size, count))
            yield draws, Solver(self._blocks, [of_draws(table, draws).take(each, axis=1) for each in self._matrices])

    def _linear_form(self, means: Expr, start: Expr) -> Affine:
        graph = means.graph
        if (form := _affine(means, self.unknowns, graph.join(each.leaves for each in self.equations))) is not None:
            return form
        sources = [(repr(each.name), each.values, each.leaves) for each in self.equations]
        sources.append(("the last states or missing values", start, start))
        for each in self.equations:
            for name, values, leaves in sources:
                if _affine(each.mean, values, leaves) is None:
                    raise NotLinear(f"the mean of {each.name!r} is not linear in {name}")
        culprit = next(each for each in self.equations if _affine(each.mean, self.unknowns, start) is None)
        read = [name for name, _, leaves in sources if graph.descendants(leaves)[culprit.mean.ids].any()]
        raise NotLinear(f"the mean of {culprit.name!r} has a product among {', '.join(read)}")

    def _in_order(self, form: Affine) -> list[_Coefficients]:
        """Split A into a block for each equation and step, and put each after those whose values it reads."""
        spans = [(step, row) for places in self.positions.values() for step, row in enumerate(places)]
        span_of = np.full(self.unknowns.size, -1)
        for number, (_, rows) in enumerate(spans):
            span_of[rows] = number
        entries, zero = (np.searchsorted(self.coefficients.ids, ids) for ids in (form.coefficient.ids, ZERO))
        blocks, reads, distinct = {}, {}, dict[Any, int]()
        for number, (step, rows) in enumerate(spans):
            own = slice(*np.searchsorted(form.row, [rows[0], rows[-1] + 1]))
            inputs, column = np.unique(form.column[own], return_inverse=True)
            if not inputs.size:
                continue
            matrix = np.full((rows.size, inputs.size), zero)
            matrix[form.row[own] - rows[0], column] = entries[own]
            if (place := distinct.setdefault((matrix.shape, matrix.tobytes()), len(distinct))) == len(self._matrices):
                self._matrices.append(matrix)
            is_run = inputs[-1] - inputs[0] + 1 == inputs.size
            columns = _as_slice(inputs) if is_run else inputs
            blocks[number] = _Coefficients(step, _as_slice(rows), columns, place, int(self._firsts[step]))
            reads[number] = np.unique(span_of[inputs]).tolist()
        try:
            return [blocks[number] for number in TopologicalSorter(reads).static_order() if number in blocks]
        except CycleError as cycle:
            name = self.equations[cycle.args[1][0] * len(self.equations) // len(spans)].name
            raise NotLinear(f"the mean of {name!r} at one time depends on its own value at that time") from None


def _affine(means: Expr, values: Expr, leaves: Expr) -> Affine | None:
    """Write `means` as linear in `values`. Return None if they are not, or depend on `leaves` in some other way."""
    try:
        form = affine(means.ravel(), values.ravel())
    except Nonlinear:
        return None
    moving = means.graph.descendants(leaves)
    return None if moving[form.offset.ids].any() or moving[form.coefficient.ids].any() else form


def _as_slice(run: Ids) -> slice:
    return slice(int(run[0]), int(run[-1]) + 1)
