"""A grid-based filter that integrates out scalar latent paths with non-Gaussian observations.

The log-variance of a stochastic volatility model is the typical case.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_latent.graph.actions import index
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids, Mask, distinct_pairs
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.graph import NOBODY, SEVERAL
from pymc_latent.kernels.filters.lattice_filter import (
    CHUNK,
    CURRENT,
    FIXED,
    LOG_DENSITY,
    PAIRED,
    PREVIOUS,
    TOO_MANY_POINTS,
    Programs,
    lattice_filter,
)
from pymc_latent.kernels.filters.system import System, full
from pymc_latent.kernels.runtime.frame import OK
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import quoted
from pymc_latent.terms.auxiliary import Pointwise
from pymc_latent.terms.checks import split_checks
from pymc_latent.terms.term import Declined, Term, Variable

_CAPACITY = 2**21  # points, or pairs of them, at one time; memory is taken only as they are used
_SPACING, _FINEST_SPACING = 1.25, 1e-3  # in standard deviations of a step
_DEPTH, _GREATEST_DEPTH = 16.0, 256.0  # a point is dropped when its log-weight is this far below the best
_TOLERANCE = 0.02  # in the log-likelihood; noise of this size biases the log evidence by 0.0002
# Draws of the states need no sum over time, and the random shifts cancel the grid's error in them to first order.
_SPACING_FOR_DRAWS, _DEPTH_FOR_DRAWS, _TOLERANCE_FOR_DRAWS = 1.7, 9.0, 0.15
_REFINEMENT = 0.7  # of the spacing, each time that it proves too wide
_PROBED_PARAMETERS = 5


class Lattice:
    """A quadrature filter that integrates out scalar Gaussian latent paths with non-Gaussian observations.

    The state's distribution at each time is held on a randomly shifted grid, which gives an unbiased estimate of the
    likelihood. Several paths are concatenated and filtered as one long path.

    `observers` lists the log-density terms of the variables that depend on the paths, and `entries` splits each term
    into individual observations. The mask `on_path` marks the observations that depend on a state, which the code calls
    *factors*. `latest` gives the last state on which each observation depends, and `order` sorts the factors by it. The
    long path falls into independent ones, which begin at the states `starts`. `paired` marks the states that an
    observation reads together with the state before.

    The argument `entries` replaces the observations of some terms.
    """

    def __init__(
        self,
        structure: Structure,
        paths: Sequence[Variable],
        terms: Sequence[Term],
        entries: Mapping[Term, Pointwise] | None = None,
    ) -> None:
        graph, self.paths = structure.graph, list(paths)
        own = [term for path in paths for term in structure.own_terms(path)]
        self.observers = [term for term in terms if term not in own]
        self.terms = [*own, *self.observers]
        self._leaves = structure.leaves(paths)
        intercept, slope, variance = self._read_equation(structure, own)
        given = [(entries or {}).get(term) or read_entries(structure, term) for term in self.observers]
        self.entries = [self._with_own_checks(each) for each in given]
        self.nodes = Expr(graph, np.hstack([entries.nodes.ids for entries in self.entries]))
        time, paired = self._times(self.nodes[LOG_DENSITY])
        self.latest, self.on_path = time, time >= 0
        # The factors are the entries on the path, in order of time.
        self.order = np.argsort(time[self.on_path], kind="stable")
        factors = np.flatnonzero(self.on_path)[self.order]
        programs = grid_programs(self.nodes[:, factors].transposed, self._leaves, self._leaves[time[factors]])
        schedule = _schedule(time[factors], paired[factors], self._leaves.size)
        self.paired = schedule[:, PAIRED] > 0
        self.starts = np.r_[0, 1 + np.flatnonzero(~((slope.ids != ops.ZERO) | self.paired)[1:])]
        self.reads = graph.join([intercept, slope, variance, Expr(graph, programs.nodes[programs.kinds == FIXED])])
        system = _system(intercept.ids, slope.ids, variance.ids)
        self.frame = lattice_filter(system, schedule, programs, np.array([_SPACING, _DEPTH]), _CAPACITY)

    def _read_equation(self, structure: Structure, own: Sequence[Term]) -> tuple[Expr, Expr, Expr]:
        """Return expressions for c, g and v in the paths' state equation x[t] ~ N(c[t] + g[t] x[t-1], v[t]).

        Each has shape (n,), over the concatenated paths. `own` holds the log-density terms of the paths' priors. Raise
        `Declined` if they do not have this form, so that the quadrature filter does not apply.
        """
        graph, n = structure.graph, self._leaves.size
        paths = [term.transition for term in own if term.transition and not term.auxiliary]
        if len(paths) < len(own):
            raise Declined("its start or its steps are not normal")
        if any(path.lead or path.value.shape[-1] > 1 for path in paths):
            raise Declined("it has more than one state, and its observations are not Gaussian")
        if any(v.bounded or v.foreign or v in structure.constrained for v in self.paths):
            raise Declined("it has bounds, or a step or an observation without noise")
        variance = graph.join(path.noise[path.kind] for path in paths)
        refusal = Declined("one path enters the steps of another")
        try:
            form = affine(graph.join(path.residual for path in paths), self._leaves)
        except Nonlinear:
            raise refusal from None
        past = form.column != form.row  # a step may read its own state, and the one just before
        if (form.column != form.row - past).any() or graph.descendants(self._leaves)[variance.ids].any():
            raise refusal
        slope = (-form.coefficient[past]).sum_by(form.row[past], n)
        return -form.offset, slope, variance

    def _times(self, nodes: Expr) -> tuple[Ids, Mask]:
        """Find the time t of the latest state x[t] on which each of the expressions `nodes` depends.

        That is the time at which the filter evaluates the expression. Return the times, with -1 where there is no such
        state, and a mask of the expressions that depend on x[t-1] too. Raise `Declined` if one depends on states that
        are further apart.
        """
        t = np.arange(self._leaves.size)
        # Label the states singly, in pairs (0 1)(2 3)..., and in pairs (0)(1 2)(3 4).... A node that reads two
        # neighbours has a single label under one of the pairings.
        alone, even, odd = (nodes.graph.propagate(self._leaves, tags)[nodes.ids] for tags in (t, t // 2, (t + 1) // 2))
        if ((even == SEVERAL) & (odd == SEVERAL)).any():
            raise Declined("an observation depends on several paths or distant times, other than in a Gaussian mean")
        later_of_pair = np.where(even == SEVERAL, 2 * odd, 2 * even + 1)
        return np.select([alone == NOBODY, alone == SEVERAL], [-1, later_of_pair], alone), alone == SEVERAL

    def _with_own_checks(self, entries: Pointwise) -> Pointwise:
        """Attach each of PyMC's parameter checks to one observation, so that a filter can go time by time.

        PyMC applies a check such as sigma > 0 jointly to all of a variable's observations. Every observation's
        log-density would then depend on every latent state, and could not be filtered. In the result, each check is
        instead added to the log-density of one observation at the time of the state that it tests.
        """
        density, checks = split_checks(entries.log_density)
        if not checks.size:
            return entries
        time, due = self._times(density)[0], self._times(checks)[0]
        order = np.argsort(time, kind="stable")
        owner = order[np.searchsorted(time[order], due).clip(max=time.size - 1)]
        # A check at a time with no observation belongs to a missing value, which is integrated out.
        kept = (due < 0) | (time[owner] == due)
        return replace(entries, log_density=density + checks[kept].sum_by(owner[kept], density.size))

    def filter(self, values: Floats) -> Floats:
        """Run the quadrature filter at one posterior draw, to get one-step-ahead densities and forecast errors.

        `values` holds the draw's parameter values. The result has shape (2, observations), and covers the observations
        that depend on a latent state. Its rows are their predictive log-densities and their standardised errors.
        `calibrate` must have been called first.
        """
        status, result = self._runner(values), np.empty((2, self.order.size))
        if status == TOO_MANY_POINTS:
            raise ValueError(
                f"Cannot integrate {quoted(self.paths)} out: its range is too wide beside its smallest step "
                "or the precision of its observations. Give its start a narrower prior, or its noise a "
                "prior that stays away from zero."
            )
        result[:, self.order] = [self.frame.terms, self.frame.errors] if status == OK else [[-np.inf], [np.nan]]
        return result

    def calibrate(self, parameters: Expr, draws: Floats, rng: np.random.Generator) -> None:
        """Refine and widen the quadrature grid for a latent state until the likelihood stops changing.

        `draws` holds posterior draws of the parameters, one in each row, and the likelihood is tested at the most
        extreme of them. `parameters` are the expression-graph inputs that correspond to its columns, and later calls to
        `filter` take their values in the same order. Raise a ValueError if the likelihood does not settle.
        """
        self._runner = Runner(parameters, self.reads, [self.frame], rng)
        columns = draws[:, :_PROBED_PARAMETERS]
        probes = draws[np.unique(np.r_[0, columns.argmin(axis=0), columns.argmax(axis=0)])]
        stream, for_draws = self._runner.stream.copy(), self.frame.states.size > 0
        tolerance = _TOLERANCE_FOR_DRAWS if for_draws else _TOLERANCE

        def terms(spacing: float, depth: float) -> Floats:
            """Return each observation's predictive log-density, and their sum, at each test draw on one grid.

            `spacing` is the distance between grid points, in standard deviations of the state noise. A point is dropped
            if its log-weight is more than `depth` below the largest. The grid's random shifts are the same in each
            call, so that the effect of changing `depth` is not confused with noise.
            """
            self.frame.settings[:], self._runner.stream[:] = (spacing, depth), stream
            found = np.array([self.filter(values)[0] for values in probes])
            return found if for_draws else np.c_[found, found.sum(axis=1)]

        def agree(a: Floats, b: Floats) -> bool:
            return bool(np.isfinite([a, b]).all() and (np.abs(a - b) <= tolerance).all())

        spacing, depth = (_SPACING_FOR_DRAWS, _DEPTH_FOR_DRAWS) if for_draws else (_SPACING, _DEPTH)
        while depth <= _GREATEST_DEPTH and spacing >= _FINEST_SPACING:
            base = terms(spacing, depth)
            if not agree(base, terms(spacing, 2 * depth)):
                depth *= 2
            elif not agree(base, terms(spacing / 2, depth)):
                spacing *= _REFINEMENT
            else:
                self.frame.settings[:] = spacing, depth
                return
        raise ValueError(
            f"Cannot integrate {quoted(self.paths)} out: its likelihood does not settle as the quadrature is "
            "refined. The density of the observations may have a jump, or the model may not be the one that "
            "was sampled."
        )


def read_entries(structure: Structure, term: Term) -> Pointwise:
    """Return symbolic expressions for each observation's log-density, residual from its mean, and variance.

    `term` is one variable's factor of the model's joint density, and the results follow the order of that variable's
    entries. The residual and variance are NaN for a distribution that does not define them.
    """
    graph, rows, density = structure.graph, term.rows, term.density.other
    if rows is not None and term.auxiliary is None:
        return Pointwise(rows.pointwise() + (density if density.size else 0.0), rows.residual, rows.variance)
    # The auxiliary variables of a path cover its innovations but not its initial state, so they cannot be used here.
    if term.auxiliary and term.transition is None and (entries := term.auxiliary.entries()):
        return entries
    if rows is not None:
        density = structure.pymc_density(term.source).ravel()
    unknown = graph(np.nan).broadcast(density.shape)
    return Pointwise(density, unknown, unknown)


def _system(intercept: Ids, slope: Ids, variance: Ids) -> System:
    """Build the scalar state equation x[t] ~ N(intercept[t] + slope[t] x[t-1], variance[t]) for the filter.

    The arguments hold ids of expression-graph nodes, with shape (n,). The system has no observation equation, because
    the quadrature filter evaluates the observations' densities separately.
    """
    n, no_rows = slope.size, np.zeros((0, 1), np.int64)
    return System(
        segment=np.arange(n),
        intercept=intercept.reshape(n, 1, 1),
        transition=full(slope.reshape(n, 1, 1)),
        loading=full(np.full((n, 1, 1), ops.ONE)),
        noise=variance.reshape(n, 1),
        first_row=np.zeros(n + 1, np.int64),
        offset=no_rows,
        observed=np.arange(1),
        design=no_rows,
        variance=no_rows.ravel(),
    )


def _schedule(time: Ids, paired: Mask, n: int) -> Ids:
    """Return a table of the observations that the quadrature filter processes at each of n times.

    The table has shape (n, 3). Row t holds the start and stop indices of that time's observations, and whether any of
    them depends on x[t-1] as well as x[t]. `time` holds each observation's time, in ascending order, and `paired` marks
    those that depend on both states.
    """
    first = np.searchsorted(time, np.arange(n + 1))
    return np.c_[first[:-1], first[1:], np.bincount(time, paired, n) > 0]


def grid_programs(results: Expr, states: Expr, current: Expr) -> Programs:
    """Compile each observation's likelihood into instructions that evaluate it on a grid of values of the `states`.

    `results` has shape (observations, 3), and holds the expressions for each observation's log-density, residual and
    variance. `current` holds the latest state on which each depends.
    """
    graph, nodes = results.graph, results.graph.nodes
    moving = graph.descendants(states)
    factor, node = program_steps(np.indices(results.shape)[0].ravel(), results.ravel(), moving)
    kinds = np.select(
        [~moving[node], node == current.ids[factor], nodes.op[node] == ops.LEAF],
        [FIXED, CURRENT, PREVIOUS],
        nodes.op[node].astype(np.int64),
    )
    first = np.searchsorted(factor, np.arange(current.size + 1))
    return Programs(
        first=first,
        nodes=node.astype(np.uint32),
        kinds=kinds,
        results=index(results),
        **{name: getattr(nodes, name) for name in ("a", "b", "left", "right")},
        register_of=np.zeros(len(graph), np.int64),
        registers=np.zeros((np.diff(first).max(initial=0), CHUNK)),
    )


def program_steps(owners: Ids, results: Expr, moving: Mask) -> tuple[Ids, Ids]:
    """List the operations that a filter repeats at each grid point or particle to evaluate each observation.

    `results` holds the expressions to compute from the latent state, such as log-densities, and `owners` the
    observation of each. `moving` is a mask of the expression-graph nodes that depend on a state. Any other node is
    constant over the grid, so it is listed without its operands.

    The list is returned as two arrays, of observation indices and of node ids. It is sorted by observation and then by
    node, which puts operands before their uses.
    """
    levels = [distinct_pairs(owners, results.ids)]
    while levels[-1].first.size:
        factor, node, _ = levels[-1]
        moves = moving[node]
        operand, user = _operands(Expr(results.graph, node[moves]))
        levels.append(distinct_pairs(factor[moves][user], operand))
    factor, node, _ = distinct_pairs(
        np.concatenate([level.first for level in levels]), np.concatenate([level.second for level in levels])
    )
    return factor, node


def _operands(users: Expr) -> tuple[Ids, Ids]:
    """Return the direct inputs of some operations in the expression graph, and the operation that each input feeds.

    `users` holds the operations. The result is two arrays of equal length: the graph ids of the inputs, and for each
    input the position of its operation in `users`. Raise `Declined` for an operation that is neither elementwise nor a
    dot product, since the quadrature filter cannot evaluate it on its grid of state values.
    """
    nodes, op = users.graph.nodes, users.op
    if np.isin(op, (ops.OUTPUT, ops.ROW)).any():
        raise Declined("it enters an operation that has no compiled form")
    plain, summed = np.flatnonzero(ops.ELEMENTWISE[op]), np.flatnonzero(op == ops.DOT)
    a, b = nodes.a[users.ids[plain]], nodes.b[users.ids[plain]]
    left, right, source = users.graph.operands(users.ids[summed])
    return np.r_[a, b, left, right], np.r_[plain, plain, summed[source], summed[source]]
