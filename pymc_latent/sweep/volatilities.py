"""Builds the moves of log-variance paths, with the Gaussian variables that they scale integrated out.

The moves are non-centred, so they mix best where the data say little about a path. That is where the usual draw, which
conditions on the Gaussian variables, mixes worst. Alternating the two is interweaving (Yu and Meng 2011).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_latent.blocks.multivariate.pegs import PathPair, find_pegs, read_pair
from pymc_latent.blocks.multivariate.static_factors import StaticFactors
from pymc_latent.blocks.multivariate.volatilities import LogVariance, ScalarPrior, VolatilitiesBlock
from pymc_latent.blocks.multivariate.volatility_exchanges import Exchange, exchanged_noise, reordered_factors
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.components import owners
from pymc_latent.graph.evaluate import schedule
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.kernels.expression.graph import NOBODY
from pymc_latent.kernels.expression.operations import LT
from pymc_latent.kernels.linalg.static_factors import (
    LEAST_VARIANCE,
    LEFT_OVER,
    DrawFactors,
    PredictPair,
    PredictRow,
    TriangulariseRows,
)
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.kernels.moves.batches import batches
from pymc_latent.kernels.moves.bridges import Bridges, PlaceBridges, RedrawBridges, StandardiseBridges, new_bridges
from pymc_latent.kernels.moves.metropolis import Metropolis
from pymc_latent.kernels.moves.occasional import occasional
from pymc_latent.kernels.moves.pair_lattice import RedrawPair, pair_filter
from pymc_latent.kernels.runtime.frame import Frame
from pymc_latent.sweep.decisions import move_parameters, relabel, with_own_counter
from pymc_latent.sweep.gaussian import back_to_zero_sums
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.scheduler import Scheduler
from pymc_latent.sweep.targets import Evaluation, Target, move_then_draw
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Transform

_SLICE = 0  # as a number of moves. The parameters' conditional is the narrower the more knots there are
_ROUNDS = 8  # of proposals for a path's bridges, in one move
_REPEATS = 3  # of the moves of a path and its parameters, once its series has been predicted from the others
_COEFFICIENTS_SHARE = 0.25  # of a path's moves, in which its series' loadings move too
_WATCHED = 200  # the most residuals from which a path's hat value is estimated
_LEAST_SHARE = 0.005  # of the sweeps, in which a path moves
_PAIR_SHARE = 0.05  # of the sweeps, in which two pegged series' paths are summed out
_PAIRED_SHARE = 0.15  # of the sweeps, in which each of those paths moves alone, with its series' loadings
_BARRIER = 1e6  # in log-density
_EXCHANGES, _ONE_EXCHANGE = 0.3, 0.1  # the most proposals in a sweep, of all exchanges together and of each


class _Move(NamedTuple):
    """An MCMC move that runs in only a fraction of the Gibbs sweeps, at least `least_share`.

    Tuning raises that fraction if the observations behind `residuals` have high leverage (hat values).
    """

    actions: list[Action]
    residuals: Expr
    least_share: float


def update_volatilities(block: VolatilitiesBlock, rounds: int | None) -> Update:
    """Build an update that moves each log-variance path with the Gaussian variables integrated out, then draws them."""
    (component,), audit_samples = block.components, new_audit_samples(block.structure)
    whole = StaticFactorsTarget(block.factors) if block.factors else GaussianTarget(component)
    pegs, moves, paired, nothing = find_pegs(block), [], [], whole.graph.join([])
    for first, second, _, is_isolated in pegs:
        if is_isolated and isinstance(whole, StaticFactorsTarget) and (pair := read_pair(block, first, second)):
            moves.append(_Move([_move_pair(pair, whole, audit_samples)], nothing, 1.0))
            paired += [first, second]
    for path in block.log_variances:
        is_paired = any(path is each for each in paired)
        actions = _move_path(block, path, whole, rounds or _ROUNDS, audit_samples, is_paired)
        residuals, least_share = (nothing, _PAIRED_SHARE) if is_paired else (path.rows.residual, _LEAST_SHARE)
        moves.append(_Move(actions, residuals, least_share))
    exchanges = [*exchanged_noise(block, pegs), *reordered_factors(block)]
    for exchange in exchanges:
        share = min(_EXCHANGES / len(exchanges), _ONE_EXCHANGE)
        moves.append(_Move(_exchange(block, exchange, whole, audit_samples), nothing, share))
    update = Update([_in_turn(moves, whole, audit_samples)], {}, reversible=False)
    return Update.of_all([move_then_draw(whole, update), back_to_zero_sums(block)])


class StaticFactorsTarget(Target):
    """The likelihood of a static factor model with its factors integrated out, and the draw of those factors."""

    def __init__(self, factors: StaticFactors) -> None:
        graph, (k, n) = factors.leaves.graph, factors.leaves.shape
        self.factors, result = factors, graph.leaves(0.0)
        self._rows = TriangulariseRows(
            design=index(factors.design),
            offsets=index(factors.offsets),
            variances=index(factors.variances),
            omitted=np.zeros(0, np.uint32),
            result=int(result.ids),
            triangle=np.zeros((k, k + 1, n)),
            row=np.zeros((k + 1, n)),
            work=np.zeros((4, n)),
        )
        draw = DrawFactors(rows=self._rows, leaves=index(factors.leaves))
        super().__init__(result, [self._rows], factors.nodes, draw=[Action([draw], graph.join([]), factors.leaves)])

    def of_row(self, row: int) -> tuple["_Terms", Expr]:
        """Return the log-density of series `row` given the other series, as one term for each time that it is observed.

        It stays valid while only that series' parameters change. The second result is each squared prediction error
        divided by the part of its variance that is due to the factors. Where that is large, the data are informative
        about the series' noise variance.

        The density becomes flat as the noise variance tends to zero, so a penalty keeps that variance from
        underflowing.
        """
        graph, factors = self.graph, self.factors
        squares, from_factors = (graph.leaves(np.ones(factors.leaves.shape[1])) for _ in range(2))
        others = replace(self._rows, omitted=np.array([row], np.uint32))
        predict = PredictRow(rows=others, squares=index(squares), variances=index(from_factors))
        present = factors.variances[row].value != np.inf
        own = factors.variances[row, present]
        total = from_factors[present] + own
        terms = (total.log() + squares[present] / total) * -0.5 - own.apply(LT, LEAST_VARIANCE) * _BARRIER
        reads, writes = graph.join([factors.design[row], factors.offsets[row]]), graph.join([squares, from_factors])
        target = _Terms(terms, Action([predict], reads, writes), [Action([others], self.reads, self.writes)])
        return target, (squares / from_factors)[present]

    def of_pair(self, rows: tuple[int, int]) -> tuple[list[Frame], Floats]:
        """Return the compiled routines that predict two series from all the other series, and their output array."""
        (k, n), others = self.factors.leaves.shape, replace(self._rows, omitted=np.array(rows, np.uint32))
        predict = PredictPair(rows=others, prediction=np.zeros((LEFT_OVER + 1, n)), second=np.zeros((k, n)))
        return [others, predict], predict.prediction


class _Terms(Target):
    """An MCMC target whose log-density is given by `terms`, one expression or a vector of them to be summed.

    `kernels` holds any compiled routines that must run first, to compute inputs of those expressions.
    """

    def __init__(self, terms: Expr, kernels: Action | None = None, prepare: Sequence[Action] = ()) -> None:
        nothing = terms.graph.join([])
        self.kernels = kernels or Action([], nothing, nothing)
        super().__init__(terms, self.kernels.frames, self.kernels.reads, prepare)
        self.writes = self.kernels.writes

    def plus(self, other: Density) -> "_Terms":
        """Return the target that is the sum of these terms and another log-density."""
        return _Terms(self.log_density.sum() + other.total(), self.kernels)

    def evaluation(self, moved: Expr, transform: Transform | None = None) -> Evaluation:
        scheduler = self._scheduler(moved, transform)
        inputs = scheduler.frames(self.reads)
        terms = scheduler.copies(self.log_density).reshape(self.log_density.shape)
        last = scheduler.frames(terms)
        return Evaluation(scheduler, inputs, last, [*inputs, *self.frames, *last], terms)

    def _scheduler(self, moved: Expr, transform: Transform | None) -> Scheduler:
        return Scheduler(self.graph.join([moved, self.writes]), transform)


class _NonCentred(_Terms):
    """The MCMC target for a log-variance path's parameters, in a partially non-centred parametrisation.

    The path's values at some times (knots) and its standardised innovations between them stay fixed, and the path is
    rebuilt from them at each proposal. `beyond` is the log-density without the path's own prior.
    """

    def __init__(self, beyond: _Terms, prior: ScalarPrior, bridges: Bridges) -> None:
        self._prior, self._bridges, self._of_knots = prior, bridges, beyond.graph.leaves(0.0)
        super().__init__(beyond.log_density + self._of_knots, beyond.kernels)

    def _scheduler(self, moved: Expr, transform: Transform | None) -> Scheduler:
        scheduler = super()._scheduler(self.graph.join([moved, self._prior.leaves, self._of_knots]), transform)
        coefficients = scheduler.frames(self._prior.coefficients)
        scheduler.start += [*coefficients, StandardiseBridges(bridges=self._bridges)]
        scheduler.place += [*coefficients, PlaceBridges(bridges=self._bridges, result=int(self._of_knots.ids))]
        return scheduler


def _move_path(
    block: VolatilitiesBlock,
    path: LogVariance,
    whole: Target,
    rounds: int,
    audit_samples: AuditSamples,
    is_paired: bool,
) -> list[Action]:
    """Build the moves of one log-variance path, its parameters, and the coefficients of the series that it scales.

    The path moves by proposing segments from its prior, given their end points. If it sets the variance of a single
    series in a static factor model, the moves use that series' density given the other series, which is cheap to
    re-evaluate and has one term for each time.

    A path that `is_paired` has a better move, jointly with another path, so here the work goes to the loadings.
    """
    graph, prior = whole.graph, path.prior
    likelihood, signals = _whole(whole), graph.join([])
    if isinstance(whole, StaticFactorsTarget) and (row := block.row_of(path)) is not None:
        likelihood, signals = whole.of_row(row)
    actions = [*likelihood.prepare]
    if path.coefficients.leaves.size:
        target = likelihood.plus(block.outside(path.coefficients.leaves))
        (move,) = move_parameters(target, path.coefficients, _SLICE, audit_samples).actions
        actions.append(replace(move, frames=[occasional(move.frames, 1.0 if is_paired else _COEFFICIENTS_SHARE)]))
    if signals.size:  # the row's prediction does not depend on its own variances
        actions, likelihood = [*actions, likelihood.kernels], _Terms(likelihood.log_density)

    times, of_path = owners(likelihood.log_density, prior.leaves), likelihood.plus(path.others)
    if signals.size and (times >= 0).all() and (owners(path.others.nodes, prior.leaves) == NOBODY).all():
        n = prior.leaves.size
        of_path, signals = _Terms(likelihood.log_density.sum_by(times, n)), signals.sum_by(times, n)
    else:
        signals = graph.join([])
    bridges, repeated = new_bridges(index(prior.leaves), index(prior.coefficients), index(signals)), []
    if path.parameters.leaves.size:
        target = _NonCentred(likelihood.plus(path.others), prior, bridges)
        repeated += move_parameters(target, path.parameters, _SLICE, audit_samples).actions
    redraw = _redraw(bridges, of_path.evaluation(prior.leaves), rounds, audit_samples)
    repeated.append(replace(redraw, reads=graph.join([redraw.reads, prior.coefficients, signals])))
    return actions + repeated * (_REPEATS if signals.size and not is_paired else 1)


def _move_pair(pair: PathPair, whole: StaticFactorsTarget, audit_samples: AuditSamples) -> Action:
    """Build a move of two log-variance paths' parameters, with the paths summed out on a grid and then redrawn."""
    graph, result = whole.graph, whole.graph.leaves(0.0)
    predict, prediction = whole.of_pair(pair.rows)
    summing = pair_filter(index(pair.priors), index(pair.log_variances), prediction, int(result.ids))
    move = summed = Action([summing], graph.join([pair.priors, pair.log_variances]), result)

    def by_mixture(chain: Metropolis) -> Frame:
        """Build a Metropolis move with a fitted mixture proposal, since the target is costly and may be multimodal."""
        lane, one_batch = int(graph.leaves(0.0).ids), int(graph(1.0).ids)
        return batches(chain, explore=True, prepare=[], together=[], finish=chain.target, lane=lane, most=one_batch)

    if pair.parameters.leaves.size:
        target = _Terms(result + pair.others.total(), summed)
        (move,) = move_parameters(target, pair.parameters, None, audit_samples, method=by_mixture).actions
    frame = RedrawPair(
        filter=summing,
        leaves=index(pair.leaves),
        evaluate=[*predict, summing],
        move=move.frames,
        share=_PAIR_SHARE,
        runs=np.zeros(1),
    )
    reads, writes = graph.join([move.reads, summed.reads, whole.reads]), graph.join([move.writes, pair.leaves])
    return replace(move, frames=[frame], reads=reads, writes=writes)


def _redraw(bridges: Bridges, likelihood: Evaluation, rounds: int, audit_samples: AuditSamples) -> Action:
    """Build `rounds` rounds of Metropolis moves that propose segments of a path from its prior, given their ends."""
    terms = likelihood.result.ravel()
    counted = with_own_counter(audit_samples, terms)
    frame = RedrawBridges(
        bridges=bridges,
        target=likelihood.frames,
        terms=index(terms),
        rounds=rounds,
        work=np.zeros((2, bridges.leaves.size)),
        values=np.zeros((2, terms.size)),
        audit_samples=counted,
    )
    return likelihood.scheduler.action([frame], terms.graph.join([]), counted)


def _whole(target: Target) -> _Terms:
    return _Terms(target.log_density, Action(target.frames, target.reads, target.writes))


def _exchange(block: VolatilitiesBlock, exchange: Exchange, whole: Target, audit_samples: AuditSamples) -> list[Action]:
    """Build the Metropolis move in which two log-variance paths change places."""
    leaves, parameters = exchange.leaves, Parameters.of(block.structure, block.parameters)
    within_bounds = parameters[np.isin(parameters.leaves.ids, leaves.ids)].log_indicator()
    target = _whole(whole).plus(Density.of(whole.graph, block.outside(leaves), within_bounds))
    signs, shifts = exchange.signs, exchange.shifts
    return relabel(target, leaves, exchange.partners, audit_samples, signs, shifts=shifts, share=1.0).actions


def _in_turn(moves: list[_Move], whole: Target, audit_samples: AuditSamples) -> Action:
    """Combine MCMC moves into one update, in which each move runs in its own fraction of the Gibbs sweeps.

    Each move recomputes the quantities that it invalidates for the others, so a move that is skipped costs nothing. The
    marginal likelihood `whole` is evaluated last, to prepare the draw of the variables that it integrates out.
    """
    graph, counted = whole.graph, with_own_counter(audit_samples, whole.writes)
    every = [action for move in moves for action in move.actions]
    reads, writes = graph.join([whole.reads, *(a.reads for a in every)]), graph.join(a.writes for a in every)
    needed, frames = graph.ancestors(reads), copy(graph(0.0), Expr(graph, counted.rejected)).frames

    updating: dict[int, list[Frame]] = {}  # an action may be repeated, and is scheduled once
    for action in every:
        if id(action) not in updating:
            updating[id(action)] = [*action.frames, *schedule(graph, needed[graph.descendants(action.writes)[needed]])]

    for actions, residuals, least_share in moves:
        watched = residuals[:: 1 + residuals.size // _WATCHED]
        frames.append(
            occasional(
                [frame for action in actions for frame in updating[id(action)]],
                least_share,
                evaluate=schedule(graph, graph.ancestors(watched)),
                residuals=index(watched),
                rejections=index(graph.join([Expr(graph, counted.rejected), *(a.rejected for a in actions)])),
            )
        )
    return Action([*frames, *whole.frames], reads, graph.join([writes, whole.writes]), audit_samples=counted)
