"""Ranks parameters by how slowly Gibbs sampling would mix if it drew them given the latent variables.

The rank follows from a parameter's role in the model: for example, the scale of a latent path mixes more slowly than
the variance of the observation noise. The slowest gain most from an update with the latent variables integrated out.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.graph.expression import Expr
from pymc_latent.terms.term import Variable

Latent = GaussianBlock | EquationsBlock | RegimeBlock | ConjugateBlock  # the blocks that can be integrated out


class Tie(IntEnum):
    """How a parameter is coupled to a block of latent variables, ranked by how slowly Gibbs sampling would mix.

    The parameter may be tied to the latent variables by an exact constraint, set their prior or scale, be added to them
    in the observations' mean, or enter only the observation noise. A lower value means slower mixing given the latent
    variables, and so a greater gain from updating the parameter with them integrated out.
    """

    CONSTRAINT = 0  # a deterministic constraint holds it: given the block, it cannot move at all
    SCALE = 1  # it enters the block's prior, or multiplies the block
    MEAN = 2  # it is added to the block in the mean of some observations
    NOISE = 3  # it enters only the variances of those observations


def entering(nodes: Sequence[Expr], variables: Sequence[Variable]) -> list[Variable]:
    """Return those of `variables` on which at least one of the expressions `nodes` depends."""
    if not variables:
        return []
    graph = variables[0].leaves.graph
    used = np.zeros(len(graph), bool)
    used[graph.ancestors(graph.join(nodes))] = True
    return [variable for variable in variables if used[variable.leaves.ids].any()]


def priors_of(block: Latent) -> list[Expr]:
    """Return the expressions that make up the prior log-density of a block's latent variables."""
    return [term.density.nodes for variable in block.drawn for term in block.structure.own_terms(variable)]


def scales_of(block: Latent, variables: Sequence[Variable]) -> list[Variable]:
    """Select the parameters that would mix slowly if they were updated conditionally on a block of latent variables.

    The candidates are `variables`, and `block` holds the latent variables. A candidate is selected if it enters the
    latent variables' prior, as a scale does, or multiplies them, as a loading does. If the latent variables are
    discrete, every candidate in their likelihood or their transition probabilities is selected. If they are
    conjugate, every candidate in their conditional is.
    """
    if isinstance(block, ConjugateBlock):
        return entering([block.nodes], variables)
    if isinstance(block, RegimeBlock):
        return entering([block.log_weights, block.switching.table], variables)
    slopes: list[Expr] = []
    if isinstance(block, GaussianBlock):
        forms = [component.parts.form for component in block.components]
        slopes += [form.coefficient for form in forms]
        slopes += [Expr(block.structure.graph, layout.design) for layout in block.layouts]
        slopes += [part for form in forms for p in form.products for part in (p.weight, p.argument.coefficient)]
    return entering([*priors_of(block), *slopes], variables)


def ties_to(block: Latent, variables: Sequence[Variable]) -> dict[Variable, Tie]:
    """Classify parameters by how they enter the density of a block of latent variables, such as a path.

    This tells which parameters mix slowly given the block, and so gain most from an update with it integrated out. Each
    parameter's `Tie` says whether it is held by a deterministic constraint, acts as a scale of the block, is added to
    it in a mean, or enters only a noise variance. The result lists the slowest first, and leaves out those of
    `variables` that do not enter the density.
    """
    ties = dict.fromkeys(scales_of(block, variables), Tie.SCALE)
    if not isinstance(block, RegimeBlock | ConjugateBlock):
        for tie, nodes in ((Tie.MEAN, block.gaussian.rows.residual), (Tie.NOISE, block.nodes)):
            ties |= dict.fromkeys(entering([nodes], [v for v in variables if v not in ties]), tie)
    held = dict.fromkeys((variable for variable in ties if variable in block.structure.constrained), Tie.CONSTRAINT)
    return held | {variable: tie for variable, tie in ties.items() if variable not in held}
