"""Decides which system holds each element of some paths, and where in its state.

Each coordinate of a path is a *series*, and its value at one time is an *element*. At time t the state holds, for each
series, its element t + lead, on *top*, and below it as many earlier ones as any transition or row needs. So an AR(p)
gets its companion form, paths added in one mean share a state, and paths that no row ties together stay apart.

An AR(2) has a lead of 1, since two elements make its initial state:

    time         0    1    2
    top          x₁   x₂   x₃       An element is *due* when it is on top: x₁ at time 0, and x₀ at time -1.
    top + 1      x₀   x₁   x₂       It is *born* when it is drawn, which is then, or at time 0 if that is later.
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
    """Some entries of a sparse matrix of nodes."""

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
    """The elements of some paths, each one series' value at one time, numbered as the paths laid end to end."""

    series: Ids  # (elements,)
    due: Ids  # (elements,)
    birth: Ids  # (elements,)
    noise: Ids  # the node of each one's entry of D: (elements,)
    lead: Ids  # (series,)
    group: Ids  # the first series of the same vector, whose noise may be correlated with its own: (series,)


@dataclass(frozen=True)
class Placement:
    """The state-space system and the states that hold each path element. Arrays but `sizes` are (elements,)."""

    system: Ids
    top: Ids  # the first state of its series
    depth: Ids  # how many states of its series follow the top
    due: Ids
    sizes: Ids  # the number of states: (systems,)

    def state(self, element: Ids, time: Ids) -> Ids:
        """Return the state that holds each of some path elements at the given times."""
        return self.top[element] + time - self.due[element]


def list_elements(transitions: list[Transition]) -> Elements:
    """List every element of some paths, with its series, its times and its noise variance."""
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
    """Assign each series of some paths to a state-space system, and to consecutive states in it.

    `steps` (elements, elements) lists the earlier elements in each element's mean. `design` (rows, elements) lists
    those that each row observes, sorted by row, and `row_time` (rows,) is when it observes them.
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
    """Return the system of each series. Series tied by a transition, an observation or correlated noise share one."""
    same_row = design.row[1:] == design.row[:-1]  # it is enough to tie each element of a row to the next
    ties = np.hstack([[steps.row, steps.column], [design.column[1:][same_row], design.column[:-1][same_row]]])
    a, b = elements.group[elements.series[ties]]
    apart, count = a != b, elements.group.size
    links = sparse.coo_array((np.ones(apart.sum()), (a[apart], b[apart])), shape=(count, count))
    _, component = connected_components(links, directed=False)
    return np.unique(component[elements.group], return_inverse=True)[1]
