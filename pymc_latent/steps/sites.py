"""Steps that update the entries of a variable one by one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.indicators import IndicatorBlock
from pymc_latent.blocks.missing import MissingBlock
from pymc_latent.blocks.sites import SiteBlock
from pymc_latent.data.notices import warn
from pymc_latent.graph.actions import Action, copy, draw_normal, index
from pymc_latent.kernels.draws.elementwise import DrawCategory
from pymc_latent.reading.model import Structure
from pymc_latent.steps.compiled import CompiledStep, each
from pymc_latent.sweep.decisions import decide
from pymc_latent.sweep.program import Update, new_audit_samples
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Declined, Variable


def update_sites(block: SiteBlock) -> Update:
    """Build a single-site update of a variable, which draws each set of conditionally independent entries in turn.

    The draws are normal or truncated normal, with a Metropolis-Hastings correction unless that is the exact
    conditional.
    """
    graph, actions, shares = block.structure.graph, [], []
    audit_samples = new_audit_samples(block.structure)
    for sites in block.classes:
        draw = draw_normal(sites.leaves, sites.mean, sites.sd, sites.lower, sites.upper)
        if sites.noise.size:
            actions.append(draw_normal(sites.noise, graph(0.0), graph(1.0), graph(-np.inf), graph(np.inf)))
        if sites.exact:
            actions.append(draw)
            continue
        kept = graph.leaves(np.zeros((2, sites.leaves.size)))
        verdict, share = decide(sites.leaves[:, None], kept[0][:, None], kept[1], sites.other, audit_samples)
        actions += [copy(graph.join([sites.leaves, sites.other]), kept), draw, verdict]
        shares.append(share)
    stats = {"accepted": graph.join(shares).sum() / len(shares)} if shares else {}
    return Update(actions, stats, reversible=len(block.classes) == 1)


class SingleSite(CompiledStep):
    """A Gibbs step that updates a variable one entry at a time, each given all the others.

    A first-order Markov path is updated at the even times and then at the odd. An entry is drawn from the normal
    conditional implied by the Gaussian factors of the joint density. Where other factors depend on it too, as returns
    do on their log-variance, that draw is a Metropolis-Hastings proposal.
    """

    name = "single_site"

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(SiteBlock, structure, variables)

    def _emit(self, block: SiteBlock) -> Update:
        return update_sites(block)

    def _reason(self, block: SiteBlock, variable: Variable) -> str:
        exact = all(sites.exact for sites in block.classes)
        return f"one entry at a time, {'exactly' if exact else 'by Metropolis-Hastings'}"


class TobitAugmentation(SingleSite):
    """Draw the latent values behind censored observations from their truncated normal conditionals.

    This is for a model that declares those values as a free normal variable. Its limits are an interval transform, or a
    Potential that is -inf beyond them. A `pm.TruncatedNormal` is drawn too, but is another model, in which the censored
    rows say nothing about the parameters. A `pm.Censored` observation needs no such step.
    """

    name = "tobit_augmentation"
    _usage = (
        "It takes latent values that the model declares for the censored rows, as `z = pm.Normal(...)` with "
        "`pm.Potential('limit', pm.math.switch(z <= 0, 0, -np.inf))`. An observed `pm.Censored` needs no such step: "
        "`pml.ConjugateNormal` and `pml.ConjugateVariance` draw its latent values for themselves."
    )

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        for variable in variables:
            is_idle = len(structure.dependants(variable)) == 1 and not structure.model.potentials
            if is_idle and family(variable.rv) is Family.TRUNCATED_NORMAL:
                warn(
                    f"'{variable.name}' is truncated, so its density integrates to 1 whatever the parameters, and the "
                    f"censored rows tell nothing about them. That is not a Tobit model. {self._usage}"
                )
        return each(censored_block, structure, variables)

    def _reason(self, block: SiteBlock, variable: Variable) -> str:
        return "its entries are independent truncated normals"


def censored_block(structure: Structure, variable: Variable) -> SiteBlock:
    """Build the Gibbs block that draws the latent values of censored data from their truncated normals.

    Raises `Declined` unless the entries of `variable` are conditionally independent normals, at least one of which has
    a finite limit.
    """
    block = SiteBlock(structure, variable)
    sites = block.classes[0]
    if len(block.classes) > 1 or not sites.exact:
        raise Declined("its entries are not independent truncated normals")
    if (sites.lower.value == -np.inf).all() and (sites.upper.value == np.inf).all():
        raise Declined("it has no limits, so it is not censored")
    return block


class KSCIndicators(CompiledStep):
    """Draw a mixture's component indicators from their exact conditionals, as in Kim, Shephard and Chib's sampler.

    This is for a model that declares the indicators as a `pm.Categorical` or `pm.Bernoulli` variable, whose entries are
    independent given the rest. The mixture is sampled as written, with no correction towards a density that it may
    approximate. Stochastic volatility written as `pm.Normal(0, exp(h / 2))`, or as a `pm.NormalMixture` for the log
    squares, needs no such step.
    """

    name = "ksc_indicators"
    _usage = (
        "It takes indicators that the model declares, as `s = pm.Categorical('s', weights, shape=n)` with "
        "`pm.Normal('y', h + means[s], sds[s], ...)`. Under `pm.Normal(0, exp(h / 2))` or a `pm.NormalMixture`, use "
        "`pml.FFBS([h])` alone, which draws the indicators for itself."
    )

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(IndicatorBlock, structure, variables)

    def _emit(self, block: IndicatorBlock) -> Update:
        audit_samples = new_audit_samples(block.structure)
        frame = DrawCategory(
            leaves=index(block.leaves), log_weights=index(block.log_weights), audit_samples=audit_samples
        )
        return Update([Action([frame], block.log_weights, block.leaves, audit_samples=audit_samples)], {})

    def _reason(self, block: Any, variable: Variable) -> str:
        return "its entries are independent indicators"


class MissingValues(CompiledStep):
    """A step method that imputes missing observations by drawing them from their distribution given the parameters.

    It samples the free variable that PyMC creates for the missing entries of an observed variable. The package's other
    compiled steps integrate those entries out.
    """

    name = "missing_values"
    _usage = "It takes the variable that PyMC makes of the NaN in an observed `y`, which is `model['y_unobserved']`."

    def _read(self, structure: Structure, variables: list[Variable]) -> Sequence[Block]:
        return each(MissingBlock, structure, variables)

    def _emit(self, block: MissingBlock) -> Update:
        return Update(block.missing.redraw(), {})

    def _reason(self, block: Any, variable: Variable) -> str:
        return "missing data: left out of the other updates, and drawn from the model"
