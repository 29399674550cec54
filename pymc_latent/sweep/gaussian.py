"""The kernels that update a Gaussian block."""

from dataclasses import replace

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.selection import SelectionBlock
from pymc_latent.blocks.gaussian.switched import SwitchedBlock
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.exchanges import ExchangeSpells
from pymc_latent.kernels.draws.mixture import DrawIndicators, mixture
from pymc_latent.kernels.draws.selection import Select
from pymc_latent.kernels.expression.operations import WHEN
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.sweep.decisions import decide, move_parameters, relabel
from pymc_latent.sweep.marginal import Marginal
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.relaxation import relaxation
from pymc_latent.sweep.targets import Target
from pymc_latent.sweep.trajectories import Tuning, follow_gradient
from pymc_latent.sweep.whitened import fit_pseudo_observations, update_whitened
from pymc_latent.terms.term import Declined

_MOST_SPELLS = 60  # proposals for a chain in one sweep; each runs the filter


def update_gaussian(
    block: GaussianBlock,
    tuning: Tuning,
    method: str | None = None,
    mixture_size: int | None = None,
    moves: int | None = None,
) -> Update:
    """For each component in turn: move its parameters with it integrated out, draw it, and correct for any mixture."""
    audit_samples, overshoot, updates = new_audit_samples(block.structure), relaxation(block, block.drawn), []
    for component in block.components:
        if block.whitened and component.pseudo_observations:
            updates.append(update_whitened(component, tuning, moves, audit_samples))
            continue
        plain = not (component.layouts or component.parameters.leaves.size or _needs_correction(component))
        draw = _draw(component, method, moves, audit_samples, overshoot if plain else 0.0)
        updates.append(_corrected(component, draw, mixture_size, audit_samples))
    return Update.of_all([*updates, _back_to_zero_sums(block)])


def update_by_gradient(block: GaussianBlock, tuning: Tuning) -> Update:
    """For a whole block without paths: move its parameters by NUTS with it integrated out, and draw it."""
    (component,) = block.components
    if component.pseudo_observations:
        raise Declined(
            f"what it would integrate out enters '{component.pseudo_observations[0].name}', which is not Gaussian"
        )
    marginal = Marginal(component)
    move = follow_gradient(block.structure, component.parameters, marginal.differentiable(), tuning)
    return Update.of_all([_then_draw(component, marginal, move), _back_to_zero_sums(block)])


def update_switches(block: SelectionBlock) -> Update:
    """Assemble the block with every switch on, draw the switches from that, and draw the block given them."""
    (component,), switches, graph = block.components, block.switches, block.structure.graph
    marginal, previous, size = Marginal(component, density=False), graph.leaves(switches.value), component.drawn.size
    select = Select(
        precision=marginal.conditions.precision,
        always=np.setdiff1d(np.arange(size), block.positions).astype(np.uint32),
        switched=block.positions.astype(np.uint32),
        switches=index(switches),
        previous=index(previous),
        log_odds=index(block.log_odds),
        swept=np.zeros((size + 1, size + 1)),
        column=np.zeros(size + 1),
    )
    # Reading the auxiliaries first has any stale ones redrawn while the switches still hold their values.
    keep = replace(copy(switches, previous), reads=graph.join([switches, *(a.leaves for a in block.auxiliaries)]))
    choose = Action([*marginal.frames[:-1], select], graph.join([marginal.reads, block.log_odds, previous]), switches)
    audit_samples = new_audit_samples(block.structure)
    draw = _draw(component, None, None, audit_samples)
    update = Update([keep, copy(graph(np.ones(switches.size)), switches), choose, *draw.actions], {})
    return _corrected(component, update, None, audit_samples, switches)


def update_switched(block: SwitchedBlock, moves: int | None) -> Update:
    """Move the chain with the block integrated out, and draw the block."""
    (component,), regimes, graph = block.components, block.chain.leaves, block.structure.graph
    marginal, accepted = Marginal(component), graph.leaves(1.0)
    target = Target(graph.join([regimes, marginal.result]))
    frame = ExchangeSpells(
        leaves=index(regimes),
        regimes=block.chain.count,
        moves=moves or min(regimes.size, _MOST_SPELLS),
        target=[*target.frames(marginal.reads), *marginal.frames],
        result=int(marginal.result.ids),
        accepted=int(accepted.ids),
    )
    move = Action([frame], target.fixed, graph.join([regimes, marginal.result, accepted]))
    update = _then_draw(component, marginal, Update([move], {"accepted": accepted}))
    update = _corrected(component, update, None, new_audit_samples(block.structure))
    return Update.of_all([update, _back_to_zero_sums(block)])


def _with_negations(component: Component, marginal: Marginal, move: Action) -> list[Action]:
    """Surround a move of the parameters with offers to negate the loadings among them.

    One positive loading sets a factor's sign. The other sign has a false mode, with that loading near zero.
    """
    graph, plain = component.drawn.graph, component.parameters.plain
    designs = graph.ancestors(graph.join(Expr(graph, layout.design) for layout in component.layouts))
    unbounded = (plain.lower.value == -np.inf) & (plain.upper.value == np.inf)
    loadings = plain.leaves[unbounded & np.isin(plain.leaves.ids, designs)]
    in_place = np.arange(loadings.size)[None]
    return relabel(loadings, in_place, marginal.reads, marginal.frames, marginal.result, sign=-1.0, around=move)


def _back_to_zero_sums(block: GaussianBlock) -> Update:
    """PyMC tolerates a fixed error in a sum, whatever the units. Its own transform keeps to that."""
    transforms = [variable.transform for variable in block.gaussian.summing if variable.transform]
    return Update([action for c in transforms for action in (copy(c.forward, c.free), copy(c.backward, c.leaves))], {})


def _draw(
    component: Component, method: str | None, moves: int | None, audit_samples: AuditSamples, overshoot: float = 0.0
) -> Update:
    graph, parameters, stats = component.drawn.graph, component.parameters, {}
    marginal = Marginal(component, method, bool(parameters.leaves.size), overshoot)
    actions = [Action(marginal.frames, marginal.reads, graph.join([]))]
    if parameters.leaves.size:
        move, stats["parameters_accepted"] = move_parameters(
            parameters, marginal.reads, marginal.frames, marginal.result, moves, audit_samples, marginal=marginal
        )
        actions = _with_negations(component, marginal, move)
    return _then_draw(component, marginal, Update(actions, stats))


def _then_draw(component: Component, marginal: Marginal, integrate: Update) -> Update:
    """After actions that end with a run of the marginal's kernels."""
    (*first, draw), stats = integrate.actions, integrate.stats
    writes = component.drawn.graph.join([draw.writes, component.parts.paths, component.drawn])
    actions = [*first, replace(draw, frames=[*draw.frames, *marginal.draws], writes=writes)]
    if basis := component.basis:
        before, after = (
            copy(basis.from_coefficients, basis.leaves),
            copy(basis.to_coefficients, component.parts.coefficients),
        )
        actions = [before, *actions, after]
    return Update(actions, stats)


def default_mixture(component: Component) -> int:
    """The errors of all its observations add up in one decision."""
    return 10 if limits.MIXTURE.allows(sum(v.inputs.shape[1] for v in component.volatilities)) else 24


def _needs_correction(component: Component) -> bool:
    return bool(component.volatilities or component.pseudo_observations)


def _corrected(
    component: Component, proposal: Update, mixture_size: int | None, audit_samples: AuditSamples, *also: Expr
) -> Update:
    """Draw the mixtures' indicators, propose, and accept by the ratio of the exact density to the pseudo-observation's.

    That is exact only if the proposal is reversible for the pseudo-observation's density.
    """
    if not _needs_correction(component):
        return proposal
    assert proposal.reversible
    graph, volatilities = component.drawn.graph, component.volatilities
    leaves = graph.join([component.leaves, *also])
    old, new = (graph.leaves(np.zeros(len(volatilities))) for _ in range(2))
    saved, after = graph.leaves(leaves.value), []
    before, weight, was = [], graph(0.0), graph.leaves(np.zeros(min(len(component.pseudo_observations), 1)))
    if component.pseudo_observations:
        fitting, settled, weight = fit_pseudo_observations(component)
        weight = settled.apply(WHEN, weight)
        before = [*fitting, copy(weight, was)]
    mixture_size = mixture_size or default_mixture(component)
    for k, volatility in enumerate(volatilities):
        weigh = mixture(index(volatility.inputs), mixture_size, int(new.ids[k]))
        outputs = volatility.outputs
        indicators = DrawIndicators(mixture=weigh, weigh=[weigh], outputs=index(outputs), weight=int(old.ids[k]))
        before.append(Action([indicators], volatility.inputs, graph.join([outputs, old[k]])))
        after.append(Action([weigh], volatility.inputs, new[k]))
    correct, accepted = decide(
        leaves[None],
        saved[None],
        (old.sum() + was.sum())[None],
        (new.sum() + weight)[None],
        audit_samples,
        auxiliary=True,
    )
    actions = [*before, copy(leaves, saved), *proposal.actions, *after, correct]
    return Update(actions, proposal.stats | {"accepted": accepted})
