"""Lays paths, and the rows that observe them, out as independent state-space systems.

Each coordinate of a path is a *series*. At time t the state holds, for each series, its element t + lead
and as many earlier ones as any transition or row needs. So an AR(p) gets its companion form, paths added in
one mean share a state, and paths that no row ties together stay apart.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_latent import limits
from pymc_latent.blocks.gaussian.layout import Layout, Pattern
from pymc_latent.graph.algebra import Affine, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression.operations import ONE, ZERO
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Declined, Transition


class _Entries:
    """Columns of equal length, that can be cut by system in time proportional to the cut."""

    def __init__(self, system: Ids, **columns: Ids) -> None:
        order = np.argsort(system, kind="stable")
        self._system, self._columns = system[order], {name: c[order] for name, c in columns.items()}

    def __call__(self, system: int) -> list[Ids]:
        start, stop = np.searchsorted(self._system, [system, system + 1])
        return [column[start:stop] for column in self._columns.values()]


def _pattern(n: int, m: int, time: Ids, row: Ids, column: Ids, node: Ids) -> Pattern:
    """With at least one entry in each row."""
    empty = np.setdiff1d(np.arange(m), row)
    cells, entry = np.unique(np.r_[row * m + column, empty * (m + 1)], return_inverse=True)
    nodes = np.zeros((n, cells.size), np.int64)
    nodes[time, entry[: time.size]] = node
    return Pattern(cells // m, cells % m, nodes)


class PathSystems:
    """The systems of some paths. `static` marks the rows that observe no path, and `form` is every row."""

    def __init__(self, transitions: list[Transition], rows: Rows, coefficients: Expr) -> None:
        graph = coefficients.graph
        self._transitions, self._rows = transitions, rows
        self._leaves = graph.join(path.value for path in transitions)
        sources, count = graph.join([self._leaves, coefficients]), self._leaves.size
        self._describe_elements()
        steps = affine(-graph.join(path.residual for path in transitions), sources)
        self.form = form = affine(rows.residual, sources)
        past = (steps.column < count) & (steps.column != steps.row)
        seen = form.column < count
        self._time = np.full(len(rows), -1)
        np.maximum.at(self._time, form.row[seen], self._birth[form.column[seen]])
        self.static = self._time < 0
        later, earlier = steps.row[past], steps.column[past]
        own = steps.coefficient.value[steps.column == steps.row]
        if (self._birth[earlier] >= self._birth[later]).any() or own.size < count or (own != -1).any():
            raise Declined("a state depends on another path at the same or a later time")
        step_lag = self._birth[later] - 1 - self._due[earlier]
        row_lag = self._time[form.row[seen]] - self._due[form.column[seen]]
        self._connect(form, seen, later, earlier)
        self._place(np.r_[earlier, form.column[seen]], np.r_[step_lag, row_lag])
        of_row = np.zeros(len(rows), np.int64)
        of_row[form.row[seen]] = self._system[form.column[seen]]
        used, shift, load = (
            np.flatnonzero(~self.static),
            steps.column >= count,
            ~seen & ~self.static[form.row],
        )
        self._moves = _Entries(
            self._system[later],
            element=later,
            state=self._top[earlier] + step_lag,
            node=steps.coefficient.ids[past],
        )
        self._shifts = _Entries(
            self._system[steps.row[shift]],
            element=steps.row[shift],
            k=steps.column[shift] - count,
            node=steps.coefficient.ids[shift],
        )
        self._looks = _Entries(
            of_row[form.row[seen]],
            row=form.row[seen],
            state=self._top[form.column[seen]] + row_lag,
            node=form.coefficient.ids[seen],
        )
        self._loads = _Entries(
            of_row[form.row[load]],
            row=form.row[load],
            k=form.column[load] - count,
            node=form.coefficient.ids[load],
        )
        used = used[np.argsort(self._time[used], kind="stable")]
        self._observations = _Entries(of_row[used], row=used)
        self._elements = _Entries(self._system, element=np.arange(count))
        self._offsets = steps.offset.ids
        self._rank = np.zeros(len(rows), np.int64)
        self._loadings, self._covariances = (
            self._matrix_entries("loading"),
            self._matrix_entries("covariance"),
        )

    def layouts(self) -> list[Layout]:
        return [self._layout(system) for system in range(self.sizes.size)]

    def _describe_elements(self) -> None:
        """For each element of a path: its series, when it tops that series (`due`), and when it is drawn."""
        series, due, noise, groups = [], [], [], []
        leads: list[int] = []
        for path in self._transitions:
            batch, _, m = path.value.shape
            b, t, j = np.indices(path.value.shape).reshape(3, -1)
            series.append(len(leads) + b * m + j)
            due.append(t - path.lead)
            noise.append(path.noise.ids[path.kind].ravel())
            groups += (len(leads) + np.arange(batch * m) // m).tolist()
            leads += [path.lead] * (batch * m)
        self._series, self._due, self._noise = map(np.concatenate, (series, due, noise))
        self._group, self._lead, self._birth = np.array(groups), np.array(leads), np.maximum(self._due, 0)

    def _connect(self, form: Affine, seen: np.ndarray, later: Ids, earlier: Ids) -> None:
        """Give one system to all the series that a row, a transition or a shared path ties together."""
        group, row = self._group[self._series], form.row[seen]
        inner, adjacent = group[form.column[seen]], row[1:] == row[:-1]
        a, b = np.r_[group[later], inner[1:][adjacent]], np.r_[group[earlier], inner[:-1][adjacent]]
        links = sparse.coo_array((np.ones((a != b).sum()), (a[a != b], b[a != b])), shape=(self._group.size,) * 2)
        labels = connected_components(links, directed=False)[1][self._group]
        self._series_system = np.unique(labels, return_inverse=True)[1]
        self._system = self._series_system[self._series]

    def _place(self, elements: Ids, lags: Ids) -> None:
        """Give each series its stretch of the state, which begins at `top`."""
        depth = self._lead.copy()
        np.maximum.at(depth, self._series[elements], lags)
        self.sizes = np.bincount(self._series_system, depth + 1).astype(np.int64)
        if self.sizes.max() > limits.STATES.most:
            raise Declined(f"its dependants tie together more than {limits.STATES}, so it is not Markov")
        order = np.argsort(self._series_system, kind="stable")
        top = np.empty_like(depth)
        top[order] = np.cumsum(depth[order] + 1) - depth[order] - 1
        top -= (np.cumsum(self.sizes) - self.sizes)[self._series_system]
        self._top, self._depth = top[self._series], depth[self._series]
        self._state = self._top + self._birth - self._due  # where an element is when it is drawn

    def _matrix_entries(self, name: str) -> _Entries:
        rows, columns, nodes, start = [], [], [], 0
        for path in self._transitions:
            table, m = getattr(path, name).ids, path.value.shape[-1]
            i, j = np.nonzero((table != ZERO).any(axis=0))
            first = start + m * np.arange(path.kind.size)[:, None]
            values = table[:, i, j][path.kind.ravel()]
            rows.append((first + i)[values != ZERO])
            columns.append((first + j)[values != ZERO])
            nodes.append(values[values != ZERO])
            start += path.value.size
        row, column, node = map(np.concatenate, (rows, columns, nodes))
        return _Entries(self._system[row], row=row, column=column, node=node)

    def _layout(self, system: int) -> Layout:
        (elements,), (rows,), m = self._elements(system), self._observations(system), int(self.sizes[system])
        birth, state = self._birth, self._state
        n = int(birth[elements].max()) + 1
        states = np.zeros((n, m), np.int64)
        for lag in range(self._depth[elements].max() + 1):
            time = self._due[elements] + lag
            at = (lag <= self._depth[elements]) & (time >= 0) & (time < n)
            states[time[at], self._top[elements[at]] + lag] = self._leaves.ids[elements[at]]
        shifted, shift_k, shift_node = self._shifts(system)
        load_row, load_k, load_node = self._loads(system)
        coefficients = np.union1d(shift_k, load_k)
        intercept, noise = np.zeros((n, 1 + coefficients.size, m), np.int64), np.zeros((n, m), np.int64)
        intercept[birth[elements], 0, state[elements]] = self._offsets[elements]
        intercept[birth[shifted], 1 + np.searchsorted(coefficients, shift_k), state[shifted]] = shift_node
        noise[birth[elements], state[elements]] = self._noise[elements]
        moved, source, node = self._moves(system)
        lagged = np.setdiff1d(np.arange(m), self._top[elements])
        time, copy = np.repeat(np.arange(1, n), lagged.size), np.tile(lagged, n - 1)
        entries = np.r_[birth[moved], time], np.r_[state[moved], copy], np.r_[source, copy - 1]
        patterns = [_pattern(n, m, *entries, np.r_[node, np.full(copy.size, ONE)])]
        for row, column, node in (self._loadings(system), self._covariances(system)):
            keep = birth[row] >= len(patterns) - 1  # the covariance is not used at the start
            patterns.append(_pattern(n, m, birth[row[keep]], state[row[keep]], state[column[keep]], node[keep]))
        table = np.hstack([intercept.reshape(n, -1), noise, *(pattern.nodes for pattern in patterns)])
        changed = np.r_[True, (table[1:] != table[:-1]).any(axis=1)]
        changed[1:2] = True
        transition, loading, covariance = (Pattern(p.row, p.column, p.nodes[changed]) for p in patterns)
        self._rank[rows] = np.arange(rows.size)
        look_row, look_state, look_node = self._looks(system)
        observed = np.unique(look_state) if rows.size else np.zeros(1, np.int64)
        design, offset = (
            np.zeros((rows.size, observed.size), np.int64),
            np.zeros((rows.size, 1 + coefficients.size), np.int64),
        )
        design[self._rank[look_row], np.searchsorted(observed, look_state)] = look_node
        offset[:, 0] = self.form.offset.ids[rows]
        offset[self._rank[load_row], 1 + np.searchsorted(coefficients, load_k)] = load_node
        return Layout(
            regime=np.cumsum(changed) - 1,
            intercept=intercept[changed],
            transition=transition,
            loading=loading,
            noise=noise[changed],
            covariance=covariance,
            first_row=np.searchsorted(self._time[rows], np.arange(n + 1)),
            rows=rows,
            offset=offset,
            observed=observed,
            design=design,
            variance=self._rows.variance.ids[rows],
            coefficients=coefficients,
            states=states,
            stored=np.unique(state[elements]),
        )
