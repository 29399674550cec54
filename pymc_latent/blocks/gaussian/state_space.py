"""Lays paths, and the rows that observe them, out as independent state-space systems.

    x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t]
    0    = o[i] b + z[i] x[t] + √H[i] v[i]             for each row i of time t

Here b is 1 followed by the coefficients. The transitions and the rows are read as sparse matrices over the elements of
the paths and the coefficients. Then `placement` says which state holds each element at each time, and the entries of
those matrices are moved to c, G, o and z accordingly.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_latent.blocks.gaussian.layout import Layout
from pymc_latent.blocks.gaussian.placement import Entries, list_elements, place
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.kernels.filters.system import Sparse
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Transition

_STATIC = -1  # the time of a row that observes no path


class _Matrices(NamedTuple):
    """The sparse matrices of a block's state-space systems, with rows and columns numbered as in the block."""

    steps: Entries  # G: (elements, elements)
    shifts: Entries  # c: (elements, coefficients)
    loading: Entries  # L: (elements, elements)
    covariance: Entries  # L D L': (elements, elements)
    design: Entries  # z: (rows, elements)
    regressors: Entries  # o: (rows, coefficients)


class _BySystem:
    """An index of the positions that belong to each system. A look-up takes time proportional to their number."""

    def __init__(self, system: Ids) -> None:
        self._order = np.argsort(system, kind="stable")
        self._sorted = system[self._order]

    def __getitem__(self, system: int) -> Ids:
        start, stop = np.searchsorted(self._sorted, [system, system + 1])
        return self._order[start:stop]


class PathSystems:
    """The independent state-space systems that some Gaussian paths and the rows that observe them form.

    `form` holds every row's residual as an affine function of the paths and the coefficients. `static` marks the
    rows that observe no path.
    """

    def __init__(self, transitions: list[Transition], rows: Rows, coefficients: Expr) -> None:
        graph = coefficients.graph
        leaves = graph.join(path.value for path in transitions)
        sources = graph.join([leaves, coefficients])
        self._leaves, self._variance = leaves.ids, rows.variance.ids

        means = affine(-graph.join(path.residual for path in transitions), sources)  # each less its own element
        self.form = affine(rows.residual, sources)
        self._elements = elements = list_elements(_in_turn(transitions, means))
        steps, shifts = _read_steps(means, elements.birth)
        design, regressors = _split(self.form, leaves.size)
        self._constant = means.offset.ids

        # A row is observed as soon as all its elements are born.
        self._row_time = np.full(len(rows), _STATIC)
        np.maximum.at(self._row_time, design.row, elements.birth[design.column])
        self.static = self._row_time == _STATIC

        self._placement = place(elements, steps, design, self._row_time)
        loading = _noise_entries(transitions, [path.loading for path in transitions])
        covariance = _noise_entries(transitions, [path.covariance for path in transitions])
        self._matrices = _Matrices(steps, shifts, loading, covariance, design, regressors)
        self._sort_by_system()

    def layouts(self) -> list[Layout]:
        """Return each system in the format that the filters read."""
        return [self._layout(system) for system in range(self._placement.sizes.size)]

    def _sort_by_system(self) -> None:
        """Index the elements, rows and matrix entries by their system, since a panel has thousands of systems."""
        whole, of_element = self._matrices, self._placement.system
        of_row = np.full(self._row_time.size, -1)  # a static row belongs to none
        of_row[whole.design.row] = of_element[whole.design.column]
        self._elements_of, self._rows_of = _BySystem(of_element), _BySystem(of_row)
        self._entries_of = [
            *(_BySystem(of_element[m.row]) for m in (whole.steps, whole.shifts, whole.loading, whole.covariance)),
            *(_BySystem(of_row[m.row]) for m in (whole.design, whole.regressors)),
        ]

    def _matrices_of(self, system: int) -> _Matrices:
        pairs = zip(self._matrices, self._entries_of, strict=True)
        return _Matrices(*(matrix.select(entries_of[system]) for matrix, entries_of in pairs))

    def _layout(self, system: int) -> Layout:
        """Lay out one system, with n times, m states, k coefficients and N observation rows."""
        elements, rows = self._elements_of[system], self._rows_of[system]
        own = self._matrices_of(system)
        birth, state = self._born(elements)
        n, m = int(birth.max()) + 1, int(self._placement.sizes[system])
        coefficients = np.union1d(own.shifts.column, own.regressors.column)  # (k,)

        # The state equation, for every time.
        intercept = self._intercept(elements, own.shifts, coefficients, n, m)  # (n, 1 + k, m)
        transition = self._transition(elements, own.steps, n, m)
        loading = self._noise_pattern(own.loading, n, m)
        after_start = self._elements.birth[own.covariance.row] > 0  # the initial state is read from L and D alone
        covariance = self._noise_pattern(own.covariance.select(after_start), n, m)
        noise = np.full((n, m), ZERO)
        noise[birth, state] = self._elements.noise[elements]
        new = _new_segments(intercept.reshape(n, -1), noise, transition.nodes, loading.nodes, covariance.nodes)

        # The observation equation, for every row.
        observed, design = self._design(rows, own.design)  # (observed,) and (N, observed)
        offset = self._offset(rows, own.regressors, coefficients)  # (N, 1 + k)
        by_time = np.argsort(self._row_time[rows], kind="stable")
        rows, design, offset = rows[by_time], design[by_time], offset[by_time]

        return Layout(
            segment=np.cumsum(new) - 1,
            intercept=intercept[new],
            transition=_at_times(transition, new),
            loading=_at_times(loading, new),
            noise=noise[new],
            covariance=_at_times(covariance, new),
            first_row=np.searchsorted(self._row_time[rows], np.arange(n + 1)),
            rows=rows,
            offset=offset,
            observed=observed,
            design=design,
            variance=self._variance[rows],
            coefficients=coefficients,
            states=self._states(elements, n, m),
            stored=np.unique(state),
        )

    def _born(self, elements: Ids) -> tuple[Ids, Ids]:
        """Return the time at which each of some path elements is drawn, and the state that it is drawn into."""
        birth = self._elements.birth[elements]
        return birth, self._placement.state(elements, birth)

    def _intercept(self, elements: Ids, shifts: Entries, coefficients: Ids, n: int, m: int) -> Ids:
        """Return the nodes (n, 1 + k, m) of the state equation's intercept c: its constant, and its k regressors."""
        intercept = np.full((n, 1 + coefficients.size, m), ZERO)
        birth, state = self._born(elements)
        intercept[birth, 0, state] = self._constant[elements]
        birth, state = self._born(shifts.row)
        intercept[birth, 1 + np.searchsorted(coefficients, shifts.column), state] = shifts.node
        return intercept

    def _transition(self, elements: Ids, steps: Entries, n: int, m: int) -> Sparse:
        """Return the transition matrix G at each of n times.

        The newest state of a series follows its path's equation, and each other state lags the one before it.
        """
        birth, state = self._born(steps.row)
        drawn = Entries(state, self._placement.state(steps.column, birth - 1), steps.node)
        lagged = np.setdiff1d(np.arange(m), self._placement.top[elements])
        time, state = np.repeat(np.arange(1, n), lagged.size), np.tile(lagged, n - 1)
        copied = Entries(state, state - 1, np.full(state.size, ONE))
        return _pattern(np.r_[birth, time], Entries.join([drawn, copied]), n, m)

    def _noise_pattern(self, entries: Entries, n: int, m: int) -> Sparse:
        """Return the noise loading L, or the covariance L D L', at each of n times, from its entries by element."""
        (birth, row), (_, column) = self._born(entries.row), self._born(entries.column)
        return _pattern(birth, Entries(row, column, entries.node), n, m)

    def _design(self, rows: Ids, design: Entries) -> tuple[Ids, Ids]:
        """Return the states that the ascending `rows` observe, at least one, and the rows' loadings z on them."""
        state = self._placement.state(design.column, self._row_time[design.row])
        observed = np.unique(state) if rows.size else np.zeros(1, np.int64)
        z = np.full((rows.size, observed.size), ZERO)
        z[np.searchsorted(rows, design.row), np.searchsorted(observed, state)] = design.node
        return observed, z

    def _offset(self, rows: Ids, regressors: Entries, coefficients: Ids) -> Ids:
        """Return the nodes (N, 1 + k) of the constant and the k regressors of each of the ascending `rows`."""
        offset = np.full((rows.size, 1 + coefficients.size), ZERO)
        offset[:, 0] = self.form.offset.ids[rows]
        row, k = np.searchsorted(rows, regressors.row), np.searchsorted(coefficients, regressors.column)
        offset[row, 1 + k] = regressors.node
        return offset

    def _states(self, elements: Ids, n: int, m: int) -> Ids:
        """Return the graph leaf (n, m) that each state holds at each time, or ZERO beyond the ends of its path."""
        due, top, depth = self._elements.due[elements], self._placement.top[elements], self._placement.depth[elements]
        states = np.full((n, m), ZERO)
        for lag in range(depth.max() + 1):
            time = due + lag
            held = (lag <= depth) & (time >= 0) & (time < n)
            states[time[held], top[held] + lag] = self._leaves[elements[held]]
        return states


def _split(form: Affine, elements: int) -> tuple[Entries, Entries]:
    """Split an affine form's entries into those on path elements, its first sources, and those on coefficients."""
    in_path = form.column < elements
    entries = Entries(form.row, np.where(in_path, form.column, form.column - elements), form.coefficient.ids)
    return entries.select(in_path), entries.select(~in_path)


def _in_turn(transitions: list[Transition], means: Affine) -> list[Transition]:
    """Return the transitions with a path delayed by one time if it reads another path at its own time.

    A level may read its current slope, for example. The slope is then drawn first.
    """
    owner = np.repeat(np.arange(len(transitions)), [path.value.size for path in transitions])
    inside = means.column < owner.size
    row, column = means.row[inside], means.column[inside]
    row, column = row[owner[row] != owner[column]], column[owner[row] != owner[column]]
    for _ in transitions if row.size else ():
        birth, delay = list_elements(transitions).birth, np.zeros(len(transitions), np.int64)
        np.maximum.at(delay, owner[row], birth[column] - birth[row] + 1)
        transitions = [
            replace(path, lead=path.lead - 1) if late == 1 and path.lead <= 0 else path
            for path, late in zip(transitions, delay, strict=True)
        ]
    return transitions


def _read_steps(means: Affine, birth: Ids) -> tuple[Entries, Entries]:
    """Return the entries with which each path element's mean depends on earlier elements, and on coefficients.

    `means` is each element's mean less the element itself, and `birth` is the time at which it is drawn.
    """
    in_path, shifts = _split(means, birth.size)
    steps = in_path.select(in_path.column != in_path.row)
    own = means.coefficient.value[means.column == means.row]
    if (birth[steps.column] >= birth[steps.row]).any() or own.size < birth.size or (own != -1).any():
        raise Declined("a state depends on another path at the same or a later time")
    return steps, shifts


def _noise_entries(transitions: list[Transition], tables: list[Expr]) -> Entries:
    """Return a block-diagonal matrix (elements, elements) with a block for each path's state vector at each time.

    Each path's blocks are taken from its table (kinds, m, m).
    """
    parts, start = [], 0
    for path, table in zip(transitions, tables, strict=True):
        i, j = np.nonzero((table.ids != ZERO).any(axis=0))  # (cells,): where any kind has an entry
        nodes = table.ids[:, i, j][path.kind.ravel()]  # (vectors, cells)
        first = start + table.shape[-1] * np.arange(path.kind.size)[:, None]  # element of each: (vectors, 1)
        parts.append(Entries(first + i, first + j, nodes).select(nodes != ZERO))
        start += path.value.size
    return Entries.join(parts)


def _pattern(time: Ids, entries: Entries, n: int, m: int) -> Sparse:
    """Gather entries, each with its time, into n sparse matrices (m, m). An empty row gets ZERO on the diagonal."""
    empty = np.setdiff1d(np.arange(m), entries.row)
    row, column, cell = distinct_pairs(np.r_[entries.row, empty], np.r_[entries.column, empty])
    nodes = np.full((n, row.size), ZERO)
    nodes[time, cell[: time.size]] = entries.node
    return Sparse(row=row, column=column, nodes=nodes)


def _new_segments(*tables: Ids) -> Mask:
    """Mark the times that begin a segment: 0, 1, and those whose nodes in tables (n, any) differ from the last."""
    nodes = np.hstack(tables)
    new = np.ones(len(nodes), bool)
    new[2:] = (nodes[2:] != nodes[1:-1]).any(axis=1)
    return new


def _at_times(pattern: Sparse, times: Mask) -> Sparse:
    return replace(pattern, nodes=pattern.nodes[times])
