"""Builds collapsed Gibbs updates of jointly Gaussian state paths and regression coefficients.

Their parameters are updated first, with the Gaussian variables integrated out, and then those variables are drawn.
"""

from dataclasses import replace

import numpy as np

from pymc_latent import limits
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.gaussian.component import Component
from pymc_latent.blocks.gaussian.switched import SwitchedBlock
from pymc_latent.blocks.shrinkage.selection import SelectionBlock
from pymc_latent.graph.actions import Action, copy, index
from pymc_latent.graph.expression import Expr
from pymc_latent.kernels.draws.mixture import DrawIndicators, mixture
from pymc_latent.kernels.draws.selection import Select
from pymc_latent.kernels.expression.operations import WHEN
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.sweep.decisions import decide, exchange_spells, move_parameters, negate
from pymc_latent.sweep.marginal import GaussianTarget
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.sweep.relaxation import log_variance_relaxation, relaxation
from pymc_latent.sweep.targets import move_then_draw
from pymc_latent.sweep.trajectories import Tuning, follow_gradient
from pymc_latent.sweep.whitened import fit_pseudo_observations, move_whitened, update_whitened
from pymc_latent.terms.term import Declined


def update_gaussian(
    block: GaussianBlock,
    tuning: Tuning,
    method: str | None = None,
    mixture_size: int | None = None,
    moves: int | None = None,
) -> Update:
    """Build the collapsed Gibbs update of a block of jointly Gaussian paths and coefficients.

    In each conditionally independent component, any parameters take Metropolis moves with the Gaussian variables
    integrated out, and then those variables are drawn. Where a normal mixture or pseudo-observations approximate the
    likelihood, the update is corrected to be exact. The parameters of a scalar log-variance instead move after the
    draw, with the path held in whitened coordinates.

    `method` is the algorithm that draws the paths, `mixture_size` the number of normals in that mixture, and `moves`
    the number of Metropolis moves. `tuning` has the settings of the NUTS that is used under count and choice
    likelihoods.
    """
    audit_samples, updates = new_audit_samples(block.structure), []
    if block.series and whitens_volatility(block, tuning, moves):
        overshoot = log_variance_relaxation(block)
        draws = (move_then_draw(GaussianTarget(component, method, False, overshoot)) for component in block.components)
        updates = [_corrected(*pair, mixture_size, audit_samples) for pair in zip(block.components, draws, strict=True)]
        updates += move_whitened(block, block.series, audit_samples)
        return replace(Update.of_all(updates), reversible=False)
    if block.series:
        block.gaussian.require_fixed(block.structure.leaves(block.parameters))
    overshoot = relaxation(block, block.drawn)
    for component in block.components:
        if block.whitened and component.pseudo_observations:
            updates.append(update_whitened(component, tuning, moves, audit_samples))
            continue
        plain = not (component.layouts or component.parameters.leaves.size or _needs_correction(component))
        draw = _draw(component, method, moves, audit_samples, overshoot if plain else 0.0)
        updates.append(_corrected(component, draw, mixture_size, audit_samples))
    return Update.of_all([*updates, back_to_zero_sums(block)])


def whitens_volatility(block: GaussianBlock, tuning: Tuning, moves: int | None) -> bool:
    """Return whether stochastic volatility parameters are to be updated with the whitened log-variance path fixed.

    The alternative is to update them given the normal mixture's indicators. That is chosen if `moves` is given, or if a
    reversible update is requested and no parameter, such as Student-t degrees of freedom, rules it out.
    """
    if not block.series or moves is not None:
        return False
    return not (tuning.reversible and block.gaussian.leaves_fixed(block.structure.leaves(block.parameters)))


def update_by_gradient(block: GaussianBlock, tuning: Tuning) -> Update:
    """Move a Gaussian block's parameters by NUTS with the block integrated out, and then draw the block."""
    (component,) = block.components
    if component.pseudo_observations:
        name = component.pseudo_observations[0].name
        raise Declined(f"what it would integrate out enters '{name}', which is not Gaussian")
    target = GaussianTarget(component)
    move = follow_gradient(target, component.parameters, block.structure, tuning)
    return Update.of_all([move_then_draw(target, move), back_to_zero_sums(block)])


def update_switches(block: SelectionBlock) -> Update:
    """Build the collapsed Gibbs update of a regression with a spike-and-slab prior.

    The update first draws the inclusion indicators with the Gaussian variables of `block`, such as the coefficients,
    integrated out. It then draws those variables given the indicators. The indicators' conditionals are computed from
    the posterior precision matrix of the full regression, in which every coefficient is included.
    """
    (component,), switches, graph = block.components, block.switches, block.structure.graph
    target, size = GaussianTarget(component, density=False), component.drawn.size
    previous = graph.leaves(switches.value)
    select = Select(
        precision=target.conditions.precision,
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
    choose = Action([*target.assemble, select], graph.join([target.reads, block.log_odds, previous]), switches)
    audit_samples = new_audit_samples(block.structure)
    draw = _draw(component, None, None, audit_samples)
    update = Update([keep, copy(graph(np.ones(switches.size)), switches), choose, *draw.actions], {})
    return _corrected(component, update, None, audit_samples, switches)


def update_switched(block: SwitchedBlock, moves: int | None) -> Update:
    """Build a Gibbs update for a Markov-switching model's regimes and its Gaussian paths and coefficients.

    The regimes get `moves` Metropolis proposals with the Gaussian variables integrated out. Those variables are then
    drawn given the regimes.
    """
    (component,), chain, audit_samples = block.components, block.chain, new_audit_samples(block.structure)
    target = GaussianTarget(component)
    update = move_then_draw(target, exchange_spells(target, chain.leaves, chain.count, moves, audit_samples))
    return Update.of_all([_corrected(component, update, None, audit_samples), back_to_zero_sums(block)])


def _unbounded_loadings(component: Component) -> Expr:
    """Return the unbounded parameters that multiply a latent path in an observation, such as factor loadings.

    Flipping all their signs is proposed as a move, to escape a false mode in which the factor has the wrong sign.
    """
    graph, plain = component.drawn.graph, component.parameters.plain
    designs = graph.ancestors(graph.join(Expr(graph, layout.design) for layout in component.layouts))
    unbounded = (plain.lower.value == -np.inf) & (plain.upper.value == np.inf)
    return plain.leaves[unbounded & np.isin(plain.leaves.ids, designs)]


def back_to_zero_sums(block: GaussianBlock) -> Update:
    """Pass each zero-sum variable of a block through its transform and back, to remove round-off from its sum.

    PyMC tolerates only a fixed error in such a sum, whatever the units.
    """
    transforms = [variable.transform for variable in block.gaussian.summing if variable.transform]
    return Update([action for c in transforms for action in (copy(c.forward, c.free), copy(c.backward, c.leaves))], {})


def _draw(
    component: Component, method: str | None, moves: int | None, audit_samples: AuditSamples, overshoot: float = 0.0
) -> Update:
    """Build the update that draws a group of jointly Gaussian variables, after collapsed moves of their parameters.

    The parameters, if there are any, take Metropolis moves with the Gaussian variables integrated out. `method` is the
    algorithm that draws the paths, and `overshoot` is the overrelaxation coefficient of the coefficients' draw.
    """
    parameters = component.parameters
    target = GaussianTarget(component, method, bool(parameters.leaves.size), overshoot)
    if not parameters.leaves.size:
        return move_then_draw(target)
    move = move_parameters(target, parameters, moves, audit_samples, "parameters_accepted")
    # One positive loading sets a factor's sign. The other sign has a false mode, with that loading near zero.
    return move_then_draw(target, negate(target, _unbounded_loadings(component), audit_samples, around=move))


def default_mixture(component: Component) -> int:
    """Return the size of the normal mixture for log χ²(1) in stochastic volatility: 10, or 24 for long series.

    The mixture's approximation errors at all the observations of `component` add up in one Metropolis-Hastings
    correction. So a long series needs a closer fit to keep the acceptance rate high.
    """
    return 10 if limits.MIXTURE.allows(sum(v.inputs.shape[1] for v in component.volatilities)) else 24


def _needs_correction(component: Component) -> bool:
    return bool(component.volatilities or component.pseudo_observations)


def _corrected(
    component: Component, proposal: Update, mixture_size: int | None, audit_samples: AuditSamples, *also: Expr
) -> Update:
    """Wrap an update that uses a Gaussian approximation of the likelihood in a Metropolis-Hastings correction.

    The approximation is a normal mixture, whose indicators are drawn first, or pseudo-observations. The update is
    accepted by the ratio of the exact density to the approximate one, which is valid only if `proposal` is reversible
    for the approximate density. A rejection restores the component's variables, and any further unknowns given as
    `also`.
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
    old_weight, new_weight = (old.sum() + was.sum())[None], (new.sum() + weight)[None]
    correct, accepted = decide(leaves[None], saved[None], old_weight, new_weight, audit_samples, auxiliary=True)
    actions = [*before, copy(leaves, saved), *proposal.actions, *after, correct]
    return Update(actions, proposal.stats | {"accepted": accepted})
