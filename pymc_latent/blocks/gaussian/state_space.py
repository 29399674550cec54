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

from pymc_latent.blocks.gaussian.layout import Layout, Pattern
from pymc_latent.blocks.gaussian.placement import Entries, list_elements, place
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Transition

_STATIC = -1  # the time of a row that observes no path


class _Matrices(NamedTuple):
    """The sparse matrices of all the systems, or of one. Rows and columns keep the numbers they have in the block."""

    steps: Entries  # G: (elements, elements)
    shifts: Entries  # c: (elements, coefficients)
    loading: Entries  # L: (elements, elements)
    covariance: Entries  # L D L': (elements, elements)
    looks: Entries  # z: (rows, elements)
    regressors: Entries  # o: (rows, coefficients)


class _BySystem:
    """Finds the positions that belong to one system, in time proportional to their number."""

    def __init__(self, system: Ids) -> None:
        self._order = np.argsort(system, kind="stable")
        self._sorted = system[self._order]

    def __getitem__(self, system: int) -> Ids:
        start, stop = np.searchsorted(self._sorted, [system, system + 1])
        return self._order[start:stop]


class PathSystems:
    """The systems of some paths. `static` marks the rows that observe no path, and `form` is every row."""

    def __init__(self, transitions: list[Transition], rows: Rows, coefficients: Expr) -> None:
        graph = coefficients.graph
        leaves = graph.join(path.value for path in transitions)
        sources = graph.join([leaves, coefficients])
        self._leaves, self._variance = leaves.ids, rows.variance.ids

        means = affine(-graph.join(path.residual for path in transitions), sources)  # each less its own element
        self.form = affine(rows.residual, sources)
        self._elements = elements = list_elements(_in_turn(transitions, means))
        steps, shifts = _read_steps(means, elements.birth)
        looks, regressors = _split(self.form, leaves.size)
        self._constant = means.offset.ids

        # A row is observed as soon as all its elements are born.
        self._row_time = np.full(len(rows), _STATIC)
        np.maximum.at(self._row_time, looks.row, elements.birth[looks.column])
        self.static = self._row_time == _STATIC

        self._placement = place(elements, steps, looks, self._row_time)
        loading = _noise_entries(transitions, [path.loading for path in transitions])
        covariance = _noise_entries(transitions, [path.covariance for path in transitions])
        self._matrices = _Matrices(steps, shifts, loading, covariance, looks, regressors)
        self._sort_by_system()

    def layouts(self) -> list[Layout]:
        return [self._layout(system) for system in range(self._placement.sizes.size)]

    def _sort_by_system(self) -> None:
        """A panel has thousands of systems, so none may search the whole block for its part."""
        whole, of_element = self._matrices, self._placement.system
        of_row = np.full(self._row_time.size, -1)  # a static row belongs to none
        of_row[whole.looks.row] = of_element[whole.looks.column]
        self._elements_of, self._rows_of = _BySystem(of_element), _BySystem(of_row)
        self._entries_of = [
            *(_BySystem(of_element[m.row]) for m in (whole.steps, whole.shifts, whole.loading, whole.covariance)),
            *(_BySystem(of_row[m.row]) for m in (whole.looks, whole.regressors)),
        ]

    def _matrices_of(self, system: int) -> _Matrices:
        pairs = zip(self._matrices, self._entries_of, strict=True)
        return _Matrices(*(matrix.select(entries_of[system]) for matrix, entries_of in pairs))

    def _layout(self, system: int) -> Layout:
        """One system, with n times, m states, k coefficients and N rows."""
        elements, rows = self._elements_of[system], self._rows_of[system]
        own = self._matrices_of(system)
        birth, state = self._born(elements)
        n, m = int(birth.max()) + 1, int(self._placement.sizes[system])
        coefficients = np.union1d(own.shifts.column, own.regressors.column)  # (k,)

        # The state equation, for every time.
        intercept = self._intercept(elements, own.shifts, coefficients, n, m)  # (n, 1 + k, m)
        transition = self._transition(elements, own.steps, n, m)
        loading = self._noise_pattern(own.loading, n, m)
        after_start = self._elements.birth[own.covariance.row] > 0  # the start is read from L and D alone
        covariance = self._noise_pattern(own.covariance.select(after_start), n, m)
        noise = np.full((n, m), ZERO)
        noise[birth, state] = self._elements.noise[elements]
        new = _new_regimes(intercept.reshape(n, -1), noise, transition.nodes, loading.nodes, covariance.nodes)

        # The observation equation, for every row.
        observed, design = self._design(rows, own.looks)  # (observed,) and (N, observed)
        offset = self._offset(rows, own.regressors, coefficients)  # (N, 1 + k)
        by_time = np.argsort(self._row_time[rows], kind="stable")
        rows, design, offset = rows[by_time], design[by_time], offset[by_time]

        return Layout(
            regime=np.cumsum(new) - 1,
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
        """The time at which each of some elements is drawn, and the state that it is drawn into."""
        birth = self._elements.birth[elements]
        return birth, self._placement.state(elements, birth)

    def _intercept(self, elements: Ids, shifts: Entries, coefficients: Ids, n: int, m: int) -> Ids:
        """c (n, 1 + k, m)."""
        intercept = np.full((n, 1 + coefficients.size, m), ZERO)
        birth, state = self._born(elements)
        intercept[birth, 0, state] = self._constant[elements]
        birth, state = self._born(shifts.row)
        intercept[birth, 1 + np.searchsorted(coefficients, shifts.column), state] = shifts.node
        return intercept

    def _transition(self, elements: Ids, steps: Entries, n: int, m: int) -> Pattern:
        """G. The top of a series follows its steps, and each other state takes over from the one above it."""
        birth, state = self._born(steps.row)
        drawn = Entries(state, self._placement.state(steps.column, birth - 1), steps.node)
        lagged = np.setdiff1d(np.arange(m), self._placement.top[elements])
        time, state = np.repeat(np.arange(1, n), lagged.size), np.tile(lagged, n - 1)
        copied = Entries(state, state - 1, np.full(state.size, ONE))
        return _pattern(np.r_[birth, time], Entries.join([drawn, copied]), n, m)

    def _noise_pattern(self, entries: Entries, n: int, m: int) -> Pattern:
        """L or L D L', whose entries join elements that are born together."""
        (birth, row), (_, column) = self._born(entries.row), self._born(entries.column)
        return _pattern(birth, Entries(row, column, entries.node), n, m)

    def _design(self, rows: Ids, looks: Entries) -> tuple[Ids, Ids]:
        """The states that any of the ascending `rows` observes, which are at least one, and z (N, those states)."""
        state = self._placement.state(looks.column, self._row_time[looks.row])
        observed = np.unique(state) if rows.size else np.zeros(1, np.int64)
        design = np.full((rows.size, observed.size), ZERO)
        design[np.searchsorted(rows, looks.row), np.searchsorted(observed, state)] = looks.node
        return observed, design

    def _offset(self, rows: Ids, regressors: Entries, coefficients: Ids) -> Ids:
        """o (N, 1 + k), for the ascending `rows`."""
        offset = np.full((rows.size, 1 + coefficients.size), ZERO)
        offset[:, 0] = self.form.offset.ids[rows]
        row, k = np.searchsorted(rows, regressors.row), np.searchsorted(coefficients, regressors.column)
        offset[row, 1 + k] = regressors.node
        return offset

    def _states(self, elements: Ids, n: int, m: int) -> Ids:
        """The leaf that each state holds at each time: (n, m)."""
        due, top, depth = self._elements.due[elements], self._placement.top[elements], self._placement.depth[elements]
        states = np.full((n, m), ZERO)
        for lag in range(depth.max() + 1):
            time = due + lag
            held = (lag <= depth) & (time >= 0) & (time < n)
            states[time[held], top[held] + lag] = self._leaves[elements[held]]
        return states


def _split(form: Affine, elements: int) -> tuple[Entries, Entries]:
    """The entries of a form in its first sources, which are elements, and in the rest, which are coefficients."""
    in_path = form.column < elements
    entries = Entries(form.row, np.where(in_path, form.column, form.column - elements), form.coefficient.ids)
    return entries.select(in_path), entries.select(~in_path)


def _in_turn(transitions: list[Transition], means: Affine) -> list[Transition]:
    """Delay a path that reads another at its own time, as a level may read its slope, until that one is drawn."""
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
    """From each element's mean less itself, the entries of the earlier elements and those of the coefficients."""
    in_path, shifts = _split(means, birth.size)
    steps = in_path.select(in_path.column != in_path.row)
    own = means.coefficient.value[means.column == means.row]
    if (birth[steps.column] >= birth[steps.row]).any() or own.size < birth.size or (own != -1).any():
        raise Declined("a state depends on another path at the same or a later time")
    return steps, shifts


def _noise_entries(transitions: list[Transition], tables: list[Expr]) -> Entries:
    """The block-diagonal matrix (elements, elements) that has a block for each vector, from tables (kinds, m, m)."""
    parts, start = [], 0
    for path, table in zip(transitions, tables, strict=True):
        i, j = np.nonzero((table.ids != ZERO).any(axis=0))  # (cells,): where any kind has an entry
        nodes = table.ids[:, i, j][path.kind.ravel()]  # (vectors, cells)
        first = start + table.shape[-1] * np.arange(path.kind.size)[:, None]  # element of each: (vectors, 1)
        parts.append(Entries(first + i, first + j, nodes).select(nodes != ZERO))
        start += path.value.size
    return Entries.join(parts)


def _pattern(time: Ids, entries: Entries, n: int, m: int) -> Pattern:
    """n matrices (m, m), from their entries and the time of each. A row with none gets a ZERO on the diagonal."""
    empty = np.setdiff1d(np.arange(m), entries.row)
    row, column, cell = distinct_pairs(np.r_[entries.row, empty], np.r_[entries.column, empty])
    nodes = np.full((n, row.size), ZERO)
    nodes[time, cell[: time.size]] = entries.node
    return Pattern(row, column, nodes)


def _new_regimes(*tables: Ids) -> Mask:
    """The times whose nodes, in tables (n, any), are not those of the time before. The start is a regime alone."""
    nodes = np.hstack(tables)
    new = np.ones(len(nodes), bool)
    new[2:] = (nodes[2:] != nodes[1:-1]).any(axis=1)
    return new


def _at_times(pattern: Pattern, times: Mask) -> Pattern:
    return Pattern(pattern.row, pattern.column, pattern.nodes[times])
