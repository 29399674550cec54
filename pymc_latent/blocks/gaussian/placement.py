"""Chooses the state vectors that put Gaussian Markov paths into state-space form.

Each coordinate of a path is called a *series*, and its value at one time an *element*. For each series, the state
vector at time t holds element t + lead in a position called the *top*. Below that it holds as many earlier elements as
any transition or observation needs. So an AR(p) gets its companion form, paths that are added in one mean share a state
vector, and paths that nothing ties together get separate systems.

An AR(2) has a lead of 1, since two elements make its initial state:

    time         0    1    2
    top          x₁   x₂   x₃
    top + 1      x₀   x₁   x₂

An element is *due* at the time when it is on top: x₁ at time 0, and x₀ at time -1. It is *born* at the time when it is
drawn, which is when it is due, or time 0 if that is later.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent import limits
from pymc_latent.graph.indices import Ids
from pymc_latent.terms.term import Declined, Transition


class Entries(NamedTuple):
    """Entries of a sparse symbolic matrix: the row, the column and the expression-graph node of each."""

    row: Ids
    column: Ids
    node: Ids

    def select(self, which: np.ndarray) -> "Entries":
        return Entries(self.row[which], self.column[which], self.node[which])

    @staticmethod
    def join(parts: list["Entries"]) -> "Entries":
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Elements:
    """A table of when each value of some latent time series enters the state vector of their state-space form.

    An element is the value of one scalar series at one time, and the elements are numbered one latent path after
    another. For each element, `series` is the number of its series, and `noise` identifies its innovation's variance.
    `due` is the time at which the element is the newest value of its series in the state vector, and is negative for a
    lag that is already in the initial state. `birth` is the time at which the element enters the state vector, which is
    max(`due`, 0).
    """

    series: Ids  # (elements,)
    due: Ids  # (elements,)
    birth: Ids  # (elements,)
    noise: Ids  # the node of each one's entry of D: (elements,)
    lead: Ids  # (series,)
    group: Ids  # the first series of the same vector, whose noise may be correlated with its own: (series,)


@dataclass(frozen=True)
class Placement:
    """A record of where each scalar entry of some latent paths sits in the state vectors of a state-space form.

    The paths are divided among independent state-space systems, whose state dimensions are `sizes`. A state vector
    holds the newest value of each univariate series, followed by its lags.

    The other arrays are indexed by the paths' scalar entries. `system` is the entry's system, `top` is the index in the
    state vector of its series' newest value, and `depth` is the number of lags that follow that value. `due` is the
    time at which the entry is itself the newest value.
    """

    system: Ids
    top: Ids  # the first state of its series
    depth: Ids  # how many states of its series follow the top
    due: Ids
    sizes: Ids  # the number of states: (systems,)

    def state(self, element: Ids, time: Ids) -> Ids:
        """Return the index at which a latent series' value x[s] is held in the companion-form state vector of time t.

        `element` identifies the value x[s], which is that of one scalar series at one time, and `time` is t. Both are
        arrays, so that many values are looked up at once. The state vector holds a series' newest value and then its
        lags, so the index of x[s] grows by one with each step of t.
        """
        return self.top[element] + time - self.due[element]


def list_elements(transitions: list[Transition]) -> Elements:
    """Flatten some Gaussian latent paths into one list of scalars, to be arranged into Kalman state vectors.

    `transitions` holds the paths' state equations. For each scalar, the result records the univariate series that it
    belongs to, the time at which it enters the state vector, and the variance of its innovation.
    """
    series, due, noise, lead, group = [], [], [], [], []
    first = 0  # series of this path
    for path in transitions:
        batch, _, m = path.value.shape
        member, time, coordinate = np.indices(path.value.shape).reshape(3, -1)
        series.append(first + member * m + coordinate)
        due.append(time - path.lead)
        noise.append(path.noise.ids[path.kind].ravel())
        lead.append(np.full(batch * m, path.lead))
        group.append(first + m * np.repeat(np.arange(batch), m))
        first += batch * m
    return Elements(
        series=np.concatenate(series),
        due=np.concatenate(due),
        birth=np.maximum(np.concatenate(due), 0),
        noise=np.concatenate(noise),
        lead=np.concatenate(lead),
        group=np.concatenate(group),
    )


def place(elements: Elements, steps: Entries, design: Entries, row_time: Ids) -> Placement:
    """Arrange latent time series into independent state-space systems in companion form.

    Each scalar series gets consecutive positions in its system's state vector: one for its newest value, and one for
    each lag that is needed. The result gives the system and the positions. Raises `Declined` if a state vector would be
    too long for the Kalman filter.

    `elements` lists the value of every series at every time. `steps`, a sparse matrix of shape (elements, elements),
    says which earlier values enter each value's conditional mean. `design`, of shape (observations, elements) and
    sorted by row, says which values enter each observation. `row_time` is the time of each observation.
    """
    system = _connect(elements, steps, design)  # (series,)
    depth = np.maximum(elements.lead, 0)  # (series,)
    # A transition reads the state of the time before, and a row that of its own time.
    for read, time in ((steps.column, elements.birth[steps.row] - 1), (design.column, row_time[design.row])):
        np.maximum.at(depth, elements.series[read], time - elements.due[read])
    sizes = np.bincount(system, depth + 1).astype(np.int64)
    if sizes.max() > limits.STATES.most:
        raise Declined(f"its dependants tie together more than {limits.STATES}, so it is not Markov")
    # Stack the states of all the systems in turn, and count from the start of each system.
    order, top = np.argsort(system, kind="stable"), np.empty_like(depth)
    top[order] = _starts(depth[order] + 1)
    top -= _starts(sizes)[system]
    series = elements.series
    return Placement(system=system[series], top=top[series], depth=depth[series], due=elements.due, sizes=sizes)


def _starts(lengths: Ids) -> Ids:
    return np.cumsum(lengths) - lengths


def _connect(elements: Elements, steps: Entries, design: Entries) -> Ids:
    """Group scalar latent series into independent state-space systems, and return each one's system number.

    Two series share a system if one enters the other's state equation, if both enter one observation, or if their
    innovations may be correlated. `elements` lists the series' values at all times. `steps` and `design` hold the
    sparse coefficients of those values in the state equations and in the observation equations.
    """
    same_row = design.row[1:] == design.row[:-1]  # it is enough to tie each element of a row to the next
    ties = np.hstack([[steps.row, steps.column], [design.column[1:][same_row], design.column[:-1][same_row]]])
    a, b = elements.group[elements.series[ties]]
    apart, count = a != b, elements.group.size
    links = sparse.coo_array((np.ones(apart.sum()), (a[apart], b[apart])), shape=(count, count))
    _, component = connected_components(links, directed=False)
    return np.unique(component[elements.group], return_inverse=True)[1]
