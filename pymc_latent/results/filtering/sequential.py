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
    KIND,
    START,
    SWITCH,
    TOO_DIFFUSE,
    KalmanHamilton,
)
from pymc_latent.results.draws import Fitted
from pymc_latent.results.evidence.lattice import grid_programs
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.equations import LinearEquations, NoLinearForm
from pymc_latent.results.filtering.groups import LatentGroup
from pymc_latent.results.filtering.plan import FilterPlan, plan_filter
from pymc_latent.terms.term import Declined

FLAT_PRIOR = "its prior is flat, which needs normal data without regimes or a volatility. Give it a normal start"
_MOST_HISTORIES = 256  # of regimes, that are kept apart while a Gaussian unknown is held
_LEAST_LAG, _MOST_LAG = 16, 64  # counts whose signals stay in the filter; between these, two for each state


def filter_equations(fit: Fitted, group: LatentGroup, clock: Clock, draw: bool, rng: np.random.Generator) -> Floats:
    """Filter a group that is linear given its regimes, or raise `Declined`.

    With `draw`, return draws of the states `clock.leaves`, as (draws, states). Otherwise return the observations'
    log-densities and standardised errors, as (draws, 2, observations).
    """
    equations = LinearEquations(fit.structure, group)
    plan, outputs = plan_filter(equations, clock, draw), clock.positions(equations.states)
    inner, kernel, reads = build_filter(equations, plan, outputs)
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
        require_filtered(fit, number, runner(values))
        yield number


def require_filtered(fit: Fitted, number: int, status: int) -> None:
    """Raise the error that a filter's status code at a posterior draw stands for, if any."""
    if status == TOO_DIFFUSE:
        raise Declined("its start is too diffuse for regimes or for data that are not normal. Narrow that prior")
    if status != OK:
        raise fit.impossible(number)


def build_filter(equations: LinearEquations, plan: FilterPlan, outputs: Ids) -> tuple[KalmanHamilton, Frame, Expr]:
    """Build the filter of a plan.

    `outputs` says where the draw of each state goes. Return the frame that receives the results, the kernel to run,
    and the expressions that it reads.
    """
    graph, switching = equations.unknowns.graph, equations.switching
    has_counts = equations.signals.size > 0
    transitions = switching.table if switching else graph(np.ones((1, 1, 1)))
    k, (slots, held) = transitions.shape[-1], plan.slots()
    if not limits.HISTORIES.allows(k ** min(plan.window, limits.HISTORIES.most)):
        raise Declined(f"an observation depends on regimes that are far apart, over {limits.HISTORIES}")
    steps = _steps(equations, plan, slots, held)
    kinds, _, details = steps.T
    is_gaussian = not (switching or has_counts)
    if switching and has_counts:
        raise Declined("the filter takes either regimes or counts beside Gaussian states, but not both")
    if not is_gaussian and (kinds == FLAT).any():
        raise Declined(FLAT_PRIOR)
    _require_exact(steps, held, k)

    def most_in_a_part(*wanted: int) -> int:
        return int(np.bincount(np.cumsum(kinds == CLEAR), np.isin(kinds, wanted)).max())

    width, components = int(slots.max(initial=-1)) + 1, details[kinds == SWITCH].max(initial=1)
    lag = min(max(2 * width, _LEAST_LAG), _MOST_LAG, most_in_a_part(COUNT))
    columns = most_in_a_part(START, FLAT) if is_gaussian else 0
    states, lags = np.array(plan.drawn, np.int64).reshape(-1, 2).T
    places = np.where(states < slots.size, np.r_[slots, 0][states.clip(max=slots.size)], -(k**lags))
    newest = np.r_[np.tile(plan.newest, 3), plan.newest[equations.form.row]]
    reads = equations.tabulate(equations.coefficients, newest, plan.window)
    inner = KalmanHamilton(
        steps=steps,
        equations=scalar_equations(equations, slots, reads),
        mixture=_mixture(components, components * k, width + lag, columns),
        transitions=index(transitions),
        drawn=np.c_[outputs[states], places],
        predictions=np.zeros((components, 3)),
        scores=np.full((2, equations.kinds.size), np.nan),
        states=np.full(states.size, np.nan),
    )
    if not has_counts:
        return inner, inner, graph.join([reads, transitions])
    results = equations.likelihoods[:, None].broadcast((equations.signals.size, 3))
    programs = grid_programs(results, equations.signals, equations.signals)
    fixed = Expr(graph, programs.nodes[programs.kinds == FIXED])
    return inner, expectation_propagation(inner, programs, lag), graph.join([reads, fixed])


def _steps(equations: LinearEquations, plan: FilterPlan, slots: Ids, held: Ids) -> Ids:
    """Return a plan's steps (steps, 3) as the kernel reads them. `held` counts the unknowns in the filter at each."""
    steps = np.array(plan.steps, np.int64)
    kinds, subjects, details = steps.T
    if (switching := equations.switching) is not None:
        at, k = kinds == SWITCH, switching.table.shape[-1]
        deep = k ** (plan.window + 1)
        while k > 1 and deep * k <= _MOST_HISTORIES:
            deep *= k
        subjects[at], details[at] = switching.kind[subjects[at]], np.where(held[at] > 0, deep, k**plan.window)
    subjects[kinds == FLAT] = slots[subjects[kinds == FLAT]]
    details[kinds == COUNT] = np.searchsorted(np.flatnonzero(equations.kinds == COUNT), subjects[kinds == COUNT])
    return steps


def _require_exact(steps: Ids, held: Ids, k: int) -> None:
    """Raise `NoLinearForm` if the filter of k regimes would merge histories while it holds a Gaussian unknown."""
    histories, at = 1, np.isin(steps[:, KIND], (CLEAR, SWITCH))
    for (kind, _, most), unknowns in zip(steps[at].tolist(), held[at].tolist(), strict=True):
        if kind == SWITCH and unknowns and histories * k > most:
            raise NoLinearForm(f"it depends on more than {_MOST_HISTORIES} histories of regimes")
        histories = min(histories * k, most) if kind == SWITCH else 1


def scalar_equations(equations: LinearEquations, slots: Ids, table: Expr) -> ScalarEquations:
    """Return the equations for a kernel. `table` holds their `coefficients` in each history of regimes."""
    form, count = equations.form, equations.kinds.size
    offsets, variances, log_densities, weights = np.split(index(table), count * np.arange(1, 4), axis=1)
    return ScalarEquations(
        first=equations.first,
        slots=slots[form.column].astype(np.uint32),
        weights=weights,
        offsets=offsets,
        variances=variances,
        log_densities=log_densities,
    )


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
        pieces=np.zeros(pieces),
        totals=np.zeros((2, components)),
        work=np.zeros(slots),
    )
