"""Exact updates of latent Gaussian variables under counts, choices or stochastic volatility, in whitened coordinates.

Gaussian pseudo-observations approximate the likelihood, and ξ are the whitened coordinates in which the latent
variables are standard normal under that approximation. The parameters move with ξ fixed, so the latent variables follow
them almost as if they were integrated out. Then ξ moves by NUTS, on an exact density that is nearly spherical. Unlike
an independence proposal, neither move fails as the number of latent variables grows.

A log-variance path gets only the parameters' move, by a kernel of its own, and is drawn through a normal mixture.
"""

from dataclasses import replace

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.volatility_series import RESIDUAL, STATE, VolatilitySeries, WhitenedSeries
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.gradient import gradient
from pymc_latent.kernels.draws.pseudo_observations import FitPseudoObservations
from pymc_latent.kernels.expression.branch import Branch
from pymc_latent.kernels.expression.operations import ONE, WHEN, ZERO
from pymc_latent.kernels.expression.tape import Tape
from pymc_latent.kernels.filters import whitened_volatility as kernels
from pymc_latent.kernels.filters.volatility_reference import new_reference
from pymc_latent.kernels.filters.whitened_volatility import SD, STRENGTH, A
from pymc_latent.kernels.linalg.whitening import Colour, PullBack, Whiten
from pymc_latent.kernels.moves.adaptation import LOG_AVERAGE
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.hamiltonian import hamiltonian
from pymc_latent.kernels.moves.nuts import DIVERGING, STATS, Nuts, nuts
from pymc_latent.kernels.runtime.frame import Cube, Frame
from pymc_latent.kernels.runtime.lanes import LANES
from pymc_latent.sweep.decisions import move_parameters, with_own_counter
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Batched, Evaluation, Target, move_then_draw
from pymc_latent.sweep.trajectories import Tuning
from pymc_latent.terms.term import Transform

_PERIOD_GIVEN_SCALE = 4  # sweeps for each move of a log-variance's parameters, if its innovations' sd is not among them
_LONG_STEP, _SHORT_DEPTH = 0.8, 2  # radians; a tree of that depth has three steps, which then make nearly half a circle
_TELLING_ACCEPTANCE = 0.6  # under a lower target, tuning makes the steps long whatever the density


def fit_pseudo_observations(component: Component) -> tuple[list[Action], Expr, Expr]:
    """Build the operations that fit a Gaussian approximation to a count or choice likelihood during tuning.

    Returns those operations and two expressions. The first is a flag that is 1 once the fit has settled, after which
    moves are corrected for the approximation. The second is the log importance weight of that correction: the exact
    log-likelihood minus that of the Gaussian pseudo-observations.
    """
    graph, actions = component.drawn.graph, []
    settled = graph.leaves(1.0)
    for pseudo in component.pseudo_observations:
        scheduler = Scheduler(pseudo.at)
        derivatives = scheduler.copies(graph.join([pseudo.slopes, pseudo.curvatures]))
        slopes, curvatures = index(derivatives.reshape((2, -1)))
        frame = FitPseudoObservations(
            predictors=index(pseudo.predictors),
            at=index(pseudo.at),
            derive=scheduler.frames(derivatives),
            slopes=slopes,
            curvatures=curvatures,
            means=pseudo.means,
            locations=index(pseudo.locations),
            variances=index(pseudo.variances),
            settled=int(settled.ids),
        )
        writes = graph.join([pseudo.at, pseudo.locations, pseudo.variances, settled])
        actions.append(Action([frame], graph.join([pseudo.predictors, scheduler.fixed]), writes))
    return actions, settled, graph.join(s.weight() for s in component.pseudo_observations).sum()


class WhitenedTarget(Target):
    """The exact log-density of parameters, with latent Gaussian variables held fixed in non-centred form.

    The non-centred coordinates ξ of the latent variables are standard normal under a Gaussian approximation of the
    likelihood. The log-density is the sum of two parts. `marginal` is the parameters' log-density under that
    approximation, with the latent variables integrated out. `weight` is the exact log-likelihood minus the approximate
    one, at the latent values that ξ maps to. `place` lists the compiled routines that compute those latent values, and
    `placed` holds the expression-graph inputs to which they are written.
    """

    def __init__(self, marginal: GaussianTarget, place: list[Frame], placed: Expr, weight: Expr) -> None:
        super().__init__(marginal.log_density, marginal.frames, marginal.reads)
        self._place, self._placed, self._weight = place, placed, weight

    def evaluation(self, moved: Expr, transform: Transform | None = None) -> Evaluation:
        """Return compiled routines for the log-density of proposed parameters, with the whitened latent values fixed.

        `moved` holds the parameters. A Gaussian approximation to the count or choice likelihood defines whitened
        coordinates, in which the latent variables are approximately standard normal. At each proposal, the routines
        compute the parameters' marginal log-density under that approximation. They then map the fixed whitened
        coordinates back to latent values, and add the log ratio of the exact to the approximate likelihood at those
        values.
        """
        marginal = super().evaluation(moved, transform)
        # The marginal needs the component where it was, with the nodes that depend on it. So the weight uses copies.
        marginal.scheduler.hold(self._placed)
        later = Scheduler(self.graph.join([marginal.scheduler.sources, self._placed]))
        total = later.copies(marginal.result + self._weight).reshape(())
        last = [*self._place, *later.frames(total)]
        inputs = [*marginal.inputs, *marginal.scheduler.frames(later.fixed)]
        return Evaluation(marginal.scheduler, inputs, last, [*inputs, *self.frames, *last], total)


def update_whitened(component: Component, tuning: Tuning, moves: int | None, audit_samples: AuditSamples) -> Update:
    """Build an exact update of latent Gaussian variables and their parameters under a count or choice likelihood.

    The latent variables are first standardised, by the mean and Cholesky factor of a Gaussian approximation to their
    conditional. The parameters take Metropolis moves with the standardised values held fixed, and then the standardised
    values move by NUTS.
    """
    graph, x, basis, parameters = component.drawn.graph, component.drawn, component.basis, component.parameters
    actions, settled, weight = fit_pseudo_observations(component)
    marginal, stats = GaussianTarget(component, density=bool(parameters.leaves.size)), {}
    xi = graph.leaves(np.zeros(x.size + marginal.conditions.offsets.size))
    colour = Colour(
        conditions=marginal.conditions, first=int(xi.ids[0]), white=np.zeros(x.size), miss=np.zeros(xi.size - x.size)
    )
    place: list[Frame] = [colour]
    placed = x
    if basis:
        coefficients, values = component.parts.coefficients, basis.to_coefficients
        place += [*schedule(graph, graph.ancestors(values)), *copy(values, coefficients).frames]
        placed = graph.join([x, coefficients])
    whiten = Whiten(colour=colour, settled=int(settled.ids), x=np.zeros(x.size))
    actions += [*marginal.prepare, Action([*marginal.frames, whiten], marginal.reads, xi)]
    if parameters.leaves.size:
        target = WhitenedTarget(marginal, place, placed, settled.apply(WHEN, weight))
        move = move_parameters(target, parameters, moves, audit_samples, "parameters_accepted", moves_on_one_scalar=2)
        actions, stats = [*actions, *move.actions], move.stats
    if basis:
        weight = substitute(weight, component.parts.coefficients, basis.to_coefficients)

    scheduler, audit_samples = Scheduler(x), with_own_counter(audit_samples, xi)
    wanted = scheduler.copies(graph.join([weight, gradient(weight, x)]))
    out, reported = graph.leaves(np.zeros(1 + xi.size)), graph.leaves(np.zeros(len(STATS)))
    pull_back = PullBack(
        colour=colour,
        settled=whiten.settled,
        weight=int(wanted.ids[0]),
        slopes=index(wanted[1:]),
        result=int(out.ids[0]),
    )
    frame = nuts(
        hamiltonian(index(xi), place, [*scheduler.frames(wanted), pull_back], outputs=index(out), whitened=True),
        tuning.target_accept,
        tuning.max_treedepth,
        leaves=index(xi),
        reported=index(reported),
        audit_samples=audit_samples,
        alone=False,
    )
    limited = _within_half_a_circle(frame) if tuning.target_accept >= _TELLING_ACCEPTANCE else frame
    actions.append(scheduler.action([limited], graph.join([xi, reported, placed]), audit_samples))
    return Update(actions, stats | {"diverging": reported[DIVERGING]}, reversible=not parameters.leaves.size)


def _within_half_a_circle(sampler: Nuts) -> Branch:
    """Limit NUTS in whitened coordinates to three steps, if tuning has found that they can be long.

    The density is then close to a standard normal, whose trajectories are circles. Three steps end just short of a
    U-turn, so NUTS would take four more, and come back to where it began.
    """
    short = replace(sampler, max_depth=min(sampler.max_depth, _SHORT_DEPTH))
    tuned, threshold = sampler.adaptation.state, float(np.log(_LONG_STEP))
    return Branch(tuned=tuned, at=LOG_AVERAGE, threshold=threshold, above=[short], below=[sampler])


class WhitenedVolatilityTarget(Target):
    """The exact log-density of stochastic volatility parameters, with the log-variance path fixed in whitened form.

    `component` holds the parameters, the path and at most one Gaussian coefficient, which is whitened with the path.
    `steps` is a work array, which several such targets may share. A move on the target runs once in `period` sweeps.
    """

    def __init__(self, component: Component, series: VolatilitySeries, steps: Cube, period: int) -> None:
        graph, table, coefficient = series.table.graph, series.table, component.parts.coefficients
        events = np.full((table.shape[0] + 1, STRENGTH + 1), ZERO)
        events[:-1, :A], events[1:, A:], events[-1, SD] = table.ids[:, :A], table.ids[:, A : STRENGTH + 1], ONE
        runs = np.flatnonzero(np.r_[True, (events[1:] != events[:-1]).any(axis=1), True])
        common = _common(component, series)
        nodes = Expr(graph, np.union1d(events, common.ids))
        result, self._batches, reference = graph.leaves(0.0), graph.leaves(1.0), new_reference(len(events) + 1)
        self._kernel = kernel = kernels.WhitenedVolatility(
            leaves=index(table[:, STATE]),
            coefficient=index(coefficient),
            residuals=index(table[:, RESIDUAL]),
            nodes=index(nodes),
            table=np.ones((nodes.size, LANES)),
            runs=runs.astype(np.uint32),
            coefficients=np.searchsorted(nodes.ids, events[runs[:-1]]).astype(np.uint32),
            common=np.searchsorted(nodes.ids, common.ids).astype(np.uint32),
            has_tails=bool(common.ids[kernels.TAIL] != ZERO),
            has_leverage=bool((events[:, STRENGTH] != ZERO).any()),
            reference=reference,
            series=np.zeros((kernels.WHITE + 1, reference.times.shape[1])),
            steps=steps,
            results=np.zeros((kernels.SCRATCH + 1, LANES)),
            state=np.zeros(kernels.LANE + 1),
            result=int(result.ids),
        )
        nothing = graph.join([])
        begin = kernels.StartWhitened(volatility=kernel, batches=int(self._batches.ids), period=period)
        start = Action([begin], graph.join([nodes, table[:, RESIDUAL]]), self._batches)
        finish = Action(
            [kernels.FinishWhitened(volatility=kernel)], nothing, graph.join([table[:, STATE], coefficient])
        )
        alone = kernels.WhitenedAlone(volatility=kernel, together=[kernel])
        super().__init__(result, [alone], nodes, prepare=[start], draw=[finish])

    def batched(self, evaluation: Evaluation) -> Batched:
        lane, inputs, last = int(self.graph.leaves(0.0).ids), evaluation.inputs, evaluation.last
        enter, leave = (kernels.WhitenedLane(volatility=self._kernel, lane=lane, entering=x) for x in (True, False))
        # The inputs are computed again only if the last kernels need them, or if they can fail and must do so there.
        again = inputs if last or not all(isinstance(frame, Tape) for frame in inputs) else []
        return Batched([*inputs, enter], [self._kernel], [*again, leave, *last], lane, False, int(self._batches.ids))


def _common(component: Component, series: VolatilitySeries) -> Expr:
    """Return the inputs of a stochastic volatility density that do not vary over time, as a vector of four.

    They are 1 / nu for Student-t returns (zero for normal ones), the sum of the log-density terms that involve no
    log-variance path, and that sum's gradient and precision with respect to the model's one Gaussian coefficient.
    """
    graph, rows, form, nu = series.table.graph, component.parts.rows, component.parts.form.expanded(), series.nu[0]
    weighted = form.coefficient / rows.variance[form.row]
    gradient, precision = -weighted.inner(rows.residual[form.row]), weighted.inner(form.coefficient)
    if not component.parts.coefficients.size:  # δ is then a standard normal that enters nothing
        precision = graph(1.0)
    tail = nu if nu.ids == ZERO else 1 / nu
    return graph.join([tail, component.rest.total() + series.log_constant(), gradient, precision])


def _period(block: GaussianBlock, series: VolatilitySeries) -> int:
    """Return the number of sweeps for each move of a log-variance's parameters.

    It is one, unless the sd of the path's innovations is left to another step. Given the path, that needs tens or
    hundreds of sweeps for an effective draw, so moving the other parameters in each sweep would only double its cost.
    """
    structure, sd = block.structure, series.table[-1, SD]
    sources = structure.graph.ancestors(sd)
    scales = [variable for variable in structure.variables if np.isin(variable.leaves.ids, sources).any()]
    return _PERIOD_GIVEN_SCALE if scales and not any(variable in block.variables for variable in scales) else 1


def move_whitened(block: GaussianBlock, whitened: WhitenedSeries, audit_samples: AuditSamples) -> list[Update]:
    """Build Metropolis moves of stochastic volatility parameters, with the log-variance paths fixed in whitened form.

    Each of the block's conditionally independent components that has parameters gets one update.
    """
    steps = np.zeros((1 + max(series.table.shape[0] for series in whitened.components), kernels.VARIANCE + 1, LANES))
    scales, updates = [term.auxiliary for term in whitened.terms], []
    for component, series in zip(block.components, whitened.components, strict=True):
        if component.parameters.leaves.size:
            target = WhitenedVolatilityTarget(component, series, steps, _period(block, series))
            move = move_parameters(target, component.parameters, None, audit_samples, "parameters_accepted", LANES - 1)
            update = move_then_draw(target, move)
            updates.append(replace(update, actions=[replace(action, ignores=scales) for action in update.actions]))
    return updates
