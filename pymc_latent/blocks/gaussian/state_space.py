"""Puts Gaussian latent paths and their observations into state-space form, as independent systems.

    x[t] = c[t] b + G[t] x[t-1] + L[t] √D[t] w[t]
    0    = o[i] b + z[i] x[t] + √H[i] v[i]             for each scalar observation i at time t

Here b is 1 followed by the regression coefficients, and w and v are standard normal. The paths' transitions and the
observations are first written as sparse matrices, whose columns are the paths' scalar values and the coefficients. The
module `placement` then says which state holds each value at each time, and the entries of those matrices are moved to
c, G, o and z accordingly.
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
    """The state and observation equations of some latent paths, as sparse matrices that cover all times at once.

    The comment on each field gives its axes. There, *elements* runs over the paths' scalar values at all times, *rows*
    over the scalar observations, and *coefficients* over the regression coefficients. The indices refer to the whole
    block of jointly Gaussian variables to which the paths belong.
    """

    steps: Entries  # G: (elements, elements)
    shifts: Entries  # c: (elements, coefficients)
    loading: Entries  # L: (elements, elements)
    covariance: Entries  # L D L': (elements, elements)
    design: Entries  # z: (rows, elements)
    regressors: Entries  # o: (rows, coefficients)


class _BySystem:
    """A group-by index that finds which items, such as observations, belong to each independent state-space model.

    Given each item's model number in the array `system`, `self[k]` returns the positions at which `system == k`. It
    does not scan the array, which matters in a panel with many models.
    """

    def __init__(self, system: Ids) -> None:
        self._order = np.argsort(system, kind="stable")
        self._sorted = system[self._order]

    def __getitem__(self, system: int) -> Ids:
        start, stop = np.searchsorted(self._sorted, [system, system + 1])
        return self._order[start:stop]


class PathSystems:
    """The state-space form of some Gaussian latent paths and their observations, split into independent systems.

    `form` gives each observation's residual as an affine function of the paths and the regression coefficients.
    `static` marks the residuals that involve no path, and so belong to no system.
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
        """Return the matrices of each independent state-space system, in the format that the Kalman filters take."""
        return [self._layout(system) for system in range(self._placement.sizes.size)]

    def _sort_by_system(self) -> None:
        """Build tables that quickly find each state-space system's path values, observations and matrix entries.

        A panel has thousands of systems, so searching the whole arrays for each would be slow.
        """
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
        """Assemble the matrices of the state equation and the observation equation of one state-space system.

        In the shapes, n counts times, m states, k regression coefficients and N scalar observations.
        """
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
        """Locate some entries of the latent paths in the state-space form: return their times and state indices.

        `elements` holds the entries' numbers. An entry can stay in the state vector for several periods, as a lag. The
        results are the first time at which the state vector holds each entry, and its index in the vector at that time.
        """
        birth = self._elements.birth[elements]
        return birth, self._placement.state(elements, birth)

    def _intercept(self, elements: Ids, shifts: Entries, coefficients: Ids, n: int, m: int) -> Ids:
        """Return the state equation's intercept at each time, as an affine function of k regression coefficients.

        The result has the shape (n, 1 + k, m) for n times and m states. Along its middle axis come the constant term
        and then the multiplier of each of `coefficients`. Its entries are indices of nodes in the expression graph.

        `elements` lists the scalar path values that the states hold, and `shifts` is the sparse matrix of the
        coefficients' effects on those values.
        """
        intercept = np.full((n, 1 + coefficients.size, m), ZERO)
        birth, state = self._born(elements)
        intercept[birth, 0, state] = self._constant[elements]
        birth, state = self._born(shifts.row)
        intercept[birth, 1 + np.searchsorted(coefficients, shifts.column), state] = shifts.node
        return intercept

    def _transition(self, elements: Ids, steps: Entries, n: int, m: int) -> Sparse:
        """Build a state-space model's sparse m by m transition matrix G, in companion form, at each of n times.

        The state vector holds the newest value of each scalar latent series, followed by its lags. The newest value's
        row of G has the autoregressive coefficients, which are given in `steps`. Each lag's row copies the state before
        it. `elements` lists the scalar values of the latent paths that belong to this model.
        """
        birth, state = self._born(steps.row)
        drawn = Entries(state, self._placement.state(steps.column, birth - 1), steps.node)
        lagged = np.setdiff1d(np.arange(m), self._placement.top[elements])
        time, state = np.repeat(np.arange(1, n), lagged.size), np.tile(lagged, n - 1)
        copied = Entries(state, state - 1, np.full(state.size, ONE))
        return _pattern(np.r_[birth, time], Entries.join([drawn, copied]), n, m)

    def _noise_pattern(self, entries: Entries, n: int, m: int) -> Sparse:
        """Split the noise matrix of whole latent paths into a state-space model's (m, m) matrices, one for each time.

        `entries` are the nonzero entries of one large matrix, which has a row and a column for every scalar value of
        the paths. That matrix is either the loadings L of the state noise on independent shocks, or the noise's
        covariance L D L'. Each entry goes to the sparse matrix for its time, one of n. Its row and column there are the
        positions of its two path values in the state vector.
        """
        (birth, row), (_, column) = self._born(entries.row), self._born(entries.column)
        return _pattern(birth, Entries(row, column, entries.node), n, m)

    def _design(self, rows: Ids, design: Entries) -> tuple[Ids, Ids]:
        """Return the observation matrix of a state-space model, without the columns of states that are never observed.

        `rows` holds the indices of the model's scalar observations, in ascending order, and `design` holds their
        nonzero loadings on the latent values. The first result is the indices of the observed states, of which there is
        always at least one. The second is the matrix, as expression-graph ids of shape (observations, observed states).
        """
        state = self._placement.state(design.column, self._row_time[design.row])
        observed = np.unique(state) if rows.size else np.zeros(1, np.int64)
        z = np.full((rows.size, observed.size), ZERO)
        z[np.searchsorted(rows, design.row), np.searchsorted(observed, state)] = design.node
        return observed, z

    def _offset(self, rows: Ids, regressors: Entries, coefficients: Ids) -> Ids:
        """Return the intercept and the regressors in the observation equation of a state-space model.

        The result has shape (N, 1 + k), with a row for each of N scalar observations: its intercept, and then its k
        regressors. Each entry is symbolic, and is given as the id of a node in the expression graph.

        `rows` holds the observations' indices and `coefficients` the regression coefficients' indices, both in
        ascending order. `regressors` lists the nonzero entries of the design matrix.
        """
        offset = np.full((rows.size, 1 + coefficients.size), ZERO)
        offset[:, 0] = self.form.offset.ids[rows]
        row, k = np.searchsorted(rows, regressors.row), np.searchsorted(coefficients, regressors.column)
        offset[row, 1 + k] = regressors.node
        return offset

    def _states(self, elements: Ids, n: int, m: int) -> Ids:
        """Return which entry of the model's latent paths each Kalman filter state represents at each time.

        `elements` indexes the entries of the model's latent paths that belong to this state-space system. The result
        has shape (n, m) for n times and m states, and identifies each entry by its node in the expression graph. It
        holds ZERO, the node of the constant 0, where a state lies beyond the ends of its path.
        """
        due, top, depth = self._elements.due[elements], self._placement.top[elements], self._placement.depth[elements]
        states = np.full((n, m), ZERO)
        for lag in range(depth.max() + 1):
            time = due + lag
            held = (lag <= depth) & (time >= 0) & (time < n)
            states[time[held], top[held] + lag] = self._leaves[elements[held]]
        return states


def _split(form: Affine, elements: int) -> tuple[Entries, Entries]:
    """Split a sparse design matrix into its columns for latent states and those for regression coefficients.

    The matrix is that of the affine function `form`. Its first `elements` columns multiply the scalar values of the
    latent paths, and the others multiply the regression coefficients. The columns of each part are numbered from zero.
    """
    in_path = form.column < elements
    entries = Entries(form.row, np.where(in_path, form.column, form.column - elements), form.coefficient.ids)
    return entries.select(in_path), entries.select(~in_path)


def _in_turn(transitions: list[Transition], means: Affine) -> list[Transition]:
    """Re-time coupled latent series so that each depends only on the previous state vector, as in a state equation.

    For example, a level may depend on the slope of the same period. The level is then placed in the state vector one
    time step later, after that slope. `transitions` holds the series' transition densities, and `means` gives their
    conditional means as an affine function of the series' values. Returns the transition densities with their timing
    adjusted.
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
    """Extract the transition coefficients and regressors of Gaussian state equations, as sparse matrices.

    Both matrices have a row for each scalar entry of the latent paths. The first says how the entry's conditional mean
    depends on earlier entries, and the second how it depends on the regression coefficients.

    `means` gives each entry's conditional mean minus the entry itself, as an affine function of the paths and
    coefficients. `birth` gives the time at which each entry joins the state vector. Raises `Declined` if an entry
    depends on another of the same or a later time, since that is not a state equation.
    """
    in_path, shifts = _split(means, birth.size)
    steps = in_path.select(in_path.column != in_path.row)
    own = means.coefficient.value[means.column == means.row]
    if (birth[steps.column] >= birth[steps.row]).any() or own.size < birth.size or (own != -1).any():
        raise Declined("a state depends on another path at the same or a later time")
    return steps, shifts


def _noise_entries(transitions: list[Transition], tables: list[Expr]) -> Entries:
    """Stack latent Markov paths' shock loadings, or shock covariances, into one block-diagonal sparse matrix.

    The matrix has a row and a column for each scalar value of the paths, and an m by m block for each path at each
    time, where m is the dimension of that path's state. `transitions` holds the paths' state equations. Many times
    share one block, so `tables` holds only each path's distinct blocks, in an array of shape (distinct blocks, m, m).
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
    """Build a time-varying sparse matrix of a state-space model, with shape (m, m) at each of n times.

    `entries` lists the row, the column and the expression-graph node of each nonzero entry, and `time` gives the time
    at which it applies. All times share one sparsity pattern. A row with no entries gets an explicit zero on the
    diagonal.
    """
    empty = np.setdiff1d(np.arange(m), entries.row)
    row, column, cell = distinct_pairs(np.r_[entries.row, empty], np.r_[entries.column, empty])
    nodes = np.full((n, row.size), ZERO)
    nodes[time, cell[: time.size]] = entries.node
    return Sparse(row=row, column=column, nodes=nodes)


def _new_segments(*tables: Ids) -> Mask:
    """Return a mask of the times at which a state-space model's matrices change, so that repeats are stored once.

    Each of `tables` describes a time-varying matrix. Its row t identifies the symbolic expressions of the matrix's
    entries at time t, by their indices in the expression graph. A time is marked if its row in any table differs from
    the previous time's. Times 0 and 1 are always marked.
    """
    nodes = np.hstack(tables)
    new = np.ones(len(nodes), bool)
    new[2:] = (nodes[2:] != nodes[1:-1]).any(axis=1)
    return new


def _at_times(pattern: Sparse, times: Mask) -> Sparse:
    return replace(pattern, nodes=pattern.nodes[times])
