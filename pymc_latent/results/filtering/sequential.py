"""Filter Gaussian paths, regimes and missing lags at each posterior draw, one scalar equation at a time."""

from collections.abc import Iterator

import numpy as np

from pymc_latent import limits
from pymc_latent.graph.actions import index
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.filters.lattice_filter import FIXED
from pymc_latent.kernels.runtime.frame import OK, Frame
from pymc_latent.kernels.sequential.expectation_propagation import expectation_propagation
from pymc_latent.kernels.sequential.gaussian_sum import GaussianSum, ScalarEquations
from pymc_latent.kernels.sequential.kalman_hamilton import (
    CLEAR,
    COUNT,
    FLAT,
    START,
    STUDENT,
    SWITCH,
    TOO_DIFFUSE,
    KalmanHamilton,
)
from pymc_latent.kernels.sequential.student_sum import BINS, student_sum
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.lattice import grid_programs
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.equations import LinearEquations
from pymc_latent.results.filtering.groups import LatentGroup, Role
from pymc_latent.results.filtering.plan import FilterPlan, plan_filter
from pymc_latent.terms.term import Declined

# The most histories of regimes that are kept apart while a path is held, and while only missing values are.
_HISTORIES_WITH_PATHS, _HISTORIES_WITH_GAPS = 16, 256
_LEAST_LAG, _MOST_LAG = 16, 64  # counts whose signals stay in the filter; between these, two for each state


def filter_equations(fit: Fitted, group: LatentGroup, clock: Clock, draw: bool, rng: np.random.Generator) -> Floats:
    """Filter a group that is linear given its regimes, or raise `Declined`.

    With `draw`, return draws of the states `clock.leaves`, as (draws, states). Otherwise return the observations'
    log-densities and standardised errors, as (draws, 2, observations).
    """
    equations = LinearEquations(fit.structure, group)
    most = _HISTORIES_WITH_PATHS if group.having(Role.PATH, Role.EFFECT) else _HISTORIES_WITH_GAPS
    plan, outputs = plan_filter(equations, clock, draw), clock.positions(equations.states)
    inner, kernel, reads = build_filter(equations, plan, outputs, most)
    found = inner.states if draw else inner.scores[:, equations.first_observed :]
    result = np.empty((fit.count, *found.shape))
    for number in run_at_each_draw(fit, kernel, reads, rng):
        result[number] = found
    return result


def run_at_each_draw(fit: Fitted, kernel: Frame, reads: Expr, rng: np.random.Generator | None = None) -> Iterator[int]:
    """Run a filter at each posterior draw in turn, and yield the draw's number while its results are in the kernel."""
    parameters, draws = fit.inputs(reads)
    runner = Runner(parameters, reads, [kernel], rng)
    for number, values in enumerate(draws):
        if (status := runner(values)) == TOO_DIFFUSE:
            raise Declined("its start is too diffuse for regimes or for data that are not normal. Narrow that prior")
        if status != OK:
            raise fit.impossible(number)
        yield number


def build_filter(
    equations: LinearEquations, plan: FilterPlan, outputs: Ids, most: int
) -> tuple[KalmanHamilton, Frame, Expr]:
    """Build the filter of a plan, which keeps up to `most` histories of regimes apart while it holds an unknown.

    `outputs` says where the draw of each state goes. Return the frame that receives the results, the kernel to run,
    and the expressions that it reads.
    """
    graph, switching = equations.unknowns.graph, equations.switching
    has_counts, has_tails = equations.signals.size > 0, equations.nu.size > 0
    transitions = switching.table if switching else graph(np.ones((1, 1, 1)))
    k, (slots, held) = transitions.shape[-1], plan.slots()
    if not limits.HISTORIES.allows(k ** min(plan.window, limits.HISTORIES.most)):
        raise Declined(f"an observation depends on regimes that are far apart, over {limits.HISTORIES}")
    steps = _steps(equations, plan, slots, held, most)
    kinds, _, details = steps.T
    is_gaussian = not (switching or has_counts or has_tails)
    if bool(switching) + has_counts + has_tails > 1:
        raise Declined("the filter takes only one of regimes, counts and Student-t errors beside Gaussian states")
    if not is_gaussian and (kinds == FLAT).any():
        raise Declined("its prior is flat, which needs normal data without regimes")

    def most_in_a_part(*wanted: int) -> int:
        return int(np.bincount(np.cumsum(kinds == CLEAR), np.isin(kinds, wanted)).max())

    width, components = int(slots.max(initial=-1)) + 1, BINS if has_tails else details[kinds == SWITCH].max(initial=1)
    lag = min(max(2 * width, _LEAST_LAG), _MOST_LAG, most_in_a_part(COUNT))
    columns = most_in_a_part(START, FLAT) if is_gaussian else 0
    states, lags = np.array(plan.drawn, np.int64).reshape(-1, 2).T
    places = np.where(states < slots.size, np.r_[slots, 0][states.clip(max=slots.size)], -(k**lags))
    scalar, reads = _scalar_equations(equations, plan, slots)
    inner = KalmanHamilton(
        steps=steps,
        equations=scalar,
        mixture=_mixture(components, components * (k if switching else components), width + lag, columns),
        transitions=index(transitions),
        drawn=np.c_[outputs[states], places],
        predictions=np.zeros((components, 3)),
        scores=np.full((2, equations.kinds.size), np.nan),
        states=np.full(states.size, np.nan),
    )
    if not has_counts:
        return inner, student_sum(inner) if has_tails else inner, graph.join([reads, transitions, equations.nu])
    results = equations.likelihoods[:, None].broadcast((equations.signals.size, 3))
    programs = grid_programs(results, equations.signals, equations.signals)
    fixed = Expr(graph, programs.nodes[programs.kinds == FIXED])
    return inner, expectation_propagation(inner, programs, lag), graph.join([reads, fixed])


def _steps(equations: LinearEquations, plan: FilterPlan, slots: Ids, held: Ids, most: int) -> Ids:
    """Return a plan's steps (steps, 3) as the kernel reads them. `held` counts the unknowns in the filter at each."""
    steps = np.array(plan.steps, np.int64)
    kinds, subjects, details = steps.T
    if (switching := equations.switching) is not None:
        at, k = kinds == SWITCH, switching.table.shape[-1]
        deep = k ** (plan.window + 1)
        while k > 1 and deep * k <= most:
            deep *= k
        subjects[at], details[at] = switching.kind[subjects[at]], np.where(held[at] > 0, deep, k**plan.window)
    subjects[kinds == FLAT] = slots[subjects[kinds == FLAT]]
    for kind, values in ((COUNT, np.arange(equations.signals.size)), (STUDENT, equations.nu.ids)):
        at = kinds == kind
        details[at] = values[np.searchsorted(np.flatnonzero(equations.kinds == kind), subjects[at])]
    return steps


def _scalar_equations(equations: LinearEquations, plan: FilterPlan, slots: Ids) -> tuple[ScalarEquations, Expr]:
    """Tabulate the coefficients in each history of regimes. Return them for the kernel, and as expressions."""
    form, count = equations.form, equations.kinds.size
    nodes = form.offset.graph.join([form.offset, equations.variances, equations.log_densities, form.coefficient])
    table = equations.tabulate(nodes, np.r_[np.tile(plan.newest, 3), plan.newest[form.row]], plan.window)
    offsets, variances, log_densities, weights = np.split(index(table), count * np.arange(1, 4), axis=1)
    scalar = ScalarEquations(
        first=equations.first,
        slots=slots[form.column].astype(np.uint32),
        weights=weights,
        offsets=offsets,
        variances=variances,
        log_densities=log_densities,
    )
    return scalar, table


def _mixture(components: int, pieces: int, slots: int, columns: int) -> GaussianSum:
    return GaussianSum(
        counts=np.zeros(2, np.int64),
        log_weights=np.zeros(2 * components),
        means=np.zeros((2 * components, slots)),
        errors=np.zeros((2 * components, slots)),
        covariances=np.zeros((2 * components, slots, slots)),
        signals=np.zeros((components, 3)),
        gains=np.zeros((components, slots)),
        columns=np.zeros((columns, slots)),
        is_flat=np.zeros(columns, np.int64),
        loadings=np.zeros(columns),
        routes=np.zeros((pieces, 2), np.int64),
        pieces=np.zeros((pieces, 4)),
        totals=np.zeros((2, components)),
        work=np.zeros(slots),
    )
