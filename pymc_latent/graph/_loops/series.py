"""Arrays of expressions over time, as the loops' kernels read them. Time is the last axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_latent.graph.expression import Expr, Pullback
from pymc_latent.graph.indices import Ids, Mask, ranges
from pymc_latent.kernels.expression.operations import ZERO


@dataclass(frozen=True)
class Taps:
    """The lagged states that a loop's body reads: at time t, tap k is state `row[k]` at time t - `lag[k]`.

    `start` holds the first `lag[k]` values of each tap, one tap after another. No lag exceeds the number of times.
    """

    row: Ids
    lag: Ids
    start: Expr

    @property
    def first(self) -> Ids:
        """The position in `start` of each tap's first value."""
        return np.cumsum(self.lag) - self.lag

    def __getitem__(self, which: Ids | Mask) -> "Taps":
        first, lag = self.first[which], self.lag[which]
        return Taps(self.row[which], lag, self.start[ranges(first, first + lag)[0]])

    def values(self, states: Expr) -> Expr:
        """Return each tap at every time (taps, n), given the states (m, n)."""
        result = delayed(states[self.row], self.lag)
        time, tap = ranges(0 * self.lag, self.lag)
        return result.replaced((tap, time), self.start)


def delayed(series: Expr, lags: Ids) -> Expr:
    """Return series[k, t - lags[k]] for each k and t, with zeros where that time does not exist."""
    n = series.shape[-1]
    time = np.arange(n) - lags[:, None]
    return Expr(series.graph, np.where((time >= 0) & (time < n), np.take_along_axis(series.ids, time % n, 1), ZERO))


@dataclass(frozen=True)
class Packing:
    """The layout of series (k, n) among a kernel's arguments: an entry for each `fixed` one, and then the others."""

    fixed: Mask  # the series that are constant over time
    n: int

    @staticmethod
    def of(series: Expr) -> "Packing":
        return Packing((series.ids == series.ids[:, :1]).all(axis=1), series.shape[-1])

    @property
    def size(self) -> int:
        return int(np.where(self.fixed, 1, self.n).sum())

    @property
    def position(self) -> Ids:
        """Where each series begins."""
        among_fixed, among_others = np.cumsum(self.fixed) - 1, np.cumsum(~self.fixed) - 1
        return np.where(self.fixed, among_fixed, self.fixed.sum() + self.n * among_others)

    def pack(self, series: Expr) -> Expr:
        return series.graph.join([series[self.fixed, 0], series[~self.fixed]])

    def unpack(self, arguments: Expr) -> Expr:
        return arguments[self.position[:, None] + ~self.fixed[:, None] * np.arange(self.n)]

    def pull_back(self, left: Expr, right: Expr) -> Expr:
        """Return the adjoints of the packed arguments, where those of the series are `left * right` (k, n)."""
        graph, count = left.graph, int(self.fixed.sum())
        sums = graph.dot(left[self.fixed], right[self.fixed], np.repeat(np.arange(count), self.n), count)
        return graph.join([sums, left[~self.fixed] * right[~self.fixed]])


def call_loop(frame: Any, arguments: Expr, pullback: Pullback | None, gated: bool = False) -> Expr:
    """Add a loop's kernel to the graph, and return its outputs (m, n). A loop over data alone is run at once."""
    graph = arguments.graph
    if not arguments.known.all():
        return graph.call(frame, arguments, frame.outputs.size, pullback, gated).reshape((-1, frame.n))
    frame.inputs[:] = arguments.value
    frame()
    return graph(frame.outputs.reshape(-1, frame.n))
