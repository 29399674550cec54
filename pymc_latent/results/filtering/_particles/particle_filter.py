"""Filter a conditionally Gaussian group of latent variables by particles, at each posterior draw."""

from collections.abc import Callable

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.actions import index
from pymc_latent.graph.evaluate import Runner
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.indices import Ids
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.runtime.frame import OK
from pymc_latent.kernels.sequential.kalman_hamilton import CLEAR, DEFINE, DRAW, FLAT, LOG_SCORE, OBSERVE, START, WEIGH
from pymc_latent.kernels.sequential.mixture_kalman import FIXED, GAMMA, SAMPLE, SAMPLED, MixtureKalman, ParticlePrograms
from pymc_latent.kernels.sequential.particle_cloud import BINS, ParticleCloud
from pymc_latent.results.draws import Fitted
from pymc_latent.results.filtering._particles.calibration import (
    FEWEST,
    PILOTS,
    REFERENCE,
    Calibration,
    Tolerance,
    calibrate,
    total_bias,
)
from pymc_latent.results.filtering._particles.conditional import ConditionalEquations
from pymc_latent.results.filtering.clock import Clock
from pymc_latent.results.filtering.groups import LatentGroup
from pymc_latent.results.filtering.plan import FilterPlan, plan_filter
from pymc_latent.results.filtering.sequential import FLAT_PRIOR, require_filtered, scalar_equations
from pymc_latent.steps.compiled import quoted
from pymc_latent.terms.term import Declined

# Draws of the states need no sum over time. Errors of more than twice these sizes are reported.
FOR_SCORES, FOR_DRAWS = Tolerance(each=0.1, total=1.0), Tolerance(each=0.15, total=np.inf)
_MOST_PARTICLES, _MOST_NUMBERS = 2**17, 2**24  # in the pilot runs, and in all of their particles together
_PADDING = 8  # keeps the rows of an array from sharing a set of the cache
# The work of one particle, beside that of a multiplication and an addition.
_STEP_WORK, _SCALE_WORK, _UNIT_WORK = 20, 80, 0.3


def filter_particles(fit: Fitted, group: LatentGroup, clock: Clock, draw: bool, rng: np.random.Generator) -> Floats:
    """Filter a group by particles, or raise `Declined`. The result is as that of `filter_equations`."""
    equations = ConditionalEquations(fit.structure, group)
    plan = plan_filter(equations, clock, draw)
    kernel, reads = _build(equations, plan, clock.positions(equations.states))
    parameters, draws = fit.inputs(reads)
    runner, scores = Runner(parameters, reads, [kernel], rng), kernel.scores[:, equations.first_observed :]

    def run(numbers: Ids, found: Floats) -> Floats:
        result = np.empty((numbers.size, *found.shape))
        for row, number in enumerate(numbers):
            if (status := runner(draws[number])) != OK:
                require_filtered(fit, number, status)
            result[row] = found
        return result

    pilots = np.linspace(0, fit.count - 1, PILOTS).round().astype(np.int64)
    tolerance = FOR_DRAWS if draw else FOR_SCORES
    found = _set_counts(kernel, equations, plan, lambda: run(pilots, scores[LOG_SCORE]), fit.count, tolerance)
    _report(found, tolerance, group, clock)
    return run(np.arange(fit.count), kernel.states if draw else scores)


def _set_counts(
    kernel: MixtureKalman,
    equations: ConditionalEquations,
    plan: FilterPlan,
    run_pilots: Callable[[], Floats],
    draws: int,
    tolerance: Tolerance,
) -> Calibration:
    """Calibrate the number of particles at each of a kernel's steps."""
    kinds, subjects, _ = kernel.steps.T
    is_scored = np.isin(kinds, (OBSERVE, WEIGH)) & (subjects >= equations.first_observed)
    rows = subjects[is_scored]
    # A period is one time of one independent part. A step belongs to that of the next observation.
    is_new = (np.diff(plan.row_times[rows]) != 0) | (np.diff(np.cumsum(kinds == CLEAR)[is_scored]) != 0)
    periods = np.cumsum(np.r_[0, is_new])
    of_steps = periods[(np.cumsum(is_scored) - is_scored).clip(max=periods.size - 1)]

    def scores(counts: Ids) -> Floats:
        kernel.counts[:] = counts[of_steps]
        return run_pilots()[:, rows - equations.first_observed]

    most, work = (kernel.noises.size - _PADDING) // REFERENCE, np.bincount(of_steps, _work(kernel, equations))
    found = calibrate(scores, periods[: rows.size], work.astype(float), draws, most, tolerance)
    kernel.counts[:], errors = found.counts[of_steps], np.zeros(equations.kinds.size)
    errors[rows] = found.errors
    return found._replace(errors=errors[equations.first_observed :])


def _work(kernel: MixtureKalman, equations: ConditionalEquations) -> Floats:
    """Estimate the cost of one particle at each step, in the units of the budget."""
    kinds, subjects, _ = kernel.steps.T
    slots, rows = len(kernel.cloud.means), np.where(kinds == DRAW, 0, subjects)
    work = _STEP_WORK + 2 * np.diff(kernel.programs.first)[rows] + _SCALE_WORK * (equations.nu.ids[rows] != ops.ZERO)
    work = work + (kinds < SAMPLE) * (np.diff(equations.first)[rows] + 2) * (slots + 3) + (kinds == OBSERVE) * slots**2
    return _UNIT_WORK * np.where(np.isin(kinds, (DRAW, CLEAR)), 1, work + _STEP_WORK * (kinds >= GAMMA))


def _report(found: Calibration, tolerance: Tolerance, group: LatentGroup, clock: Clock) -> None:
    """Warn of the rows at which the particles were too few, and of a bias in the sum of the scores."""
    faults, inaccurate, bias = [], ~(found.errors <= 2 * tolerance.each), total_bias(found.errors)
    if inaccurate.any():
        faults.append(
            f"is inaccurate at {clock.describe(inaccurate)}, where a draw's log-density has a Monte Carlo error of up "
            f"to {found.errors.max():.2g} and the states may lag behind the data"
        )
    if bias > 2 * tolerance.total:
        faults.append(f"makes the sum of the log-densities too low by about {bias:.0f}")
    if faults:
        advice = (
            "Pass fewer draws, as with `idata.isel(draw=slice(None, None, 10))`, and each gets more particles."
            if found.is_over_budget
            else "The model finds those data very surprising, or its start is very diffuse."
        )
        variables = [latent.variable for latent in group.timed or group.latents]
        warn(f"The particle filter of {quoted(variables)} {', and '.join(faults)}. {advice}")


def _build(equations: ConditionalEquations, plan: FilterPlan, outputs: Ids) -> tuple[MixtureKalman, Expr]:
    """Return the kernel of a plan, and the expressions that it reads. `outputs` says where each state's draw goes."""
    graph, is_sampled = equations.unknowns.graph, equations.is_sampled
    gaussian, sampled = (plan.slots(among)[0] for among in (~is_sampled, is_sampled))
    slots, width = np.where(is_sampled, sampled, gaussian), int(gaussian.max(initial=0)) + 1
    rows, nodes = equations.program
    first, triangle = np.searchsorted(rows, np.arange(equations.kinds.size + 1)), width * (width + 1) // 2
    heights = {"values": sampled.max(initial=0) + 1, "covariances": triangle, "signal": 4, "bins": 1}
    heights |= dict.fromkeys(["means", "errors", "gains"], width)
    room = _MOST_NUMBERS // (sum(heights.values()) + np.diff(first).max())
    room = int(np.clip(room, REFERENCE * FEWEST, _MOST_PARTICLES)) // 64 * 64 + _PADDING
    slot_of = np.zeros(len(graph), np.int64)
    slot_of[equations.unknowns.ids], op = slots, graph.nodes.op[nodes].astype(np.int64)
    is_fixed = ~graph.descendants(equations.unknowns)[nodes]
    programs = ParticlePrograms(
        first=first,
        nodes=nodes.astype(np.uint32),
        kinds=np.select([is_fixed, op == ops.LEAF], [FIXED, SAMPLED], op),
        slot_of=slot_of,
        **{name: getattr(graph.nodes, name) for name in ("a", "b", "left", "right")},
        register_of=np.zeros(len(graph), np.int64),
        registers=np.zeros((np.diff(first).max(), room)),
    )
    cloud = ParticleCloud(
        count=np.zeros(1, np.int64),
        weights=np.zeros(room),
        **{name: np.zeros((height, room)) for name, height in heights.items()},
        bin_weights=np.zeros(BINS),
        ancestors=np.zeros(room, np.int64),
        work=np.zeros(room),
    )
    states = np.array(plan.drawn, np.int64).reshape(-1, 2)[:, 0]
    kernel = MixtureKalman(
        steps=_steps(equations, plan),
        counts=np.zeros(len(plan.steps), np.int64),
        equations=scalar_equations(equations, slots, equations.coefficients[None]),
        programs=programs,
        cloud=cloud,
        nu=index(equations.nu),
        transitions=index(equations.transitions),
        matrix_of=equations.matrix_of,
        drawn=np.c_[outputs[states], np.where(is_sampled, -1 - slots, slots)[states]],
        predictions=np.zeros((3, room)),
        noises=np.zeros(room),
        ratios=np.zeros(room),
        scores=np.full((2, equations.kinds.size), np.nan),
        states=np.full(states.size, np.nan),
    )
    return kernel, graph.join([Expr(graph, nodes[is_fixed]), equations.nu, equations.transitions])


def _steps(equations: ConditionalEquations, plan: FilterPlan) -> Ids:
    """Return a plan's steps (steps, 3) as the kernel reads them."""
    steps, form = np.array(plan.steps, np.int64), equations.form
    kinds, subjects, details = steps.T
    if (kinds == FLAT).any():
        raise Declined(FLAT_PRIOR)
    defining = np.flatnonzero(np.isin(kinds, (START, DEFINE)))
    kinds[defining[equations.is_sampled[form.column[details[defining]]]]] = SAMPLE
    is_linear, is_value = form.coefficient.ids != ops.ZERO, equations.is_sampled[form.column]
    mixed = np.isin(subjects[kinds == SAMPLE], form.row[is_linear & ~is_value]).any()
    if mixed or np.isin(subjects[kinds == OBSERVE], form.row[is_linear & is_value]).any():
        raise Declined("a volatility has a prior that cannot be drawn from step by step")
    return steps
