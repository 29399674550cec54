"""Finds how closely a variable is tied to a block, from where it enters the block's density."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.graph.expression import Expr
from pymc_latent.terms.term import Variable

Latent = GaussianBlock | EquationsBlock | RegimeBlock  # the blocks that can be integrated out


class Tie(IntEnum):
    """How a variable enters a block's density, in order from the tie that slows Gibbs sampling most."""

    CONSTRAINT = 0  # a deterministic constraint holds it: given the block, it cannot move at all
    SCALE = 1  # it enters the block's prior, or multiplies the block
    MEAN = 2  # it is added to the block in the mean of some observations
    NOISE = 3  # it enters only the variances of those observations


def entering(nodes: Sequence[Expr], variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables on which any of the graph nodes depends."""
    if not variables:
        return []
    graph = variables[0].leaves.graph
    used = np.zeros(len(graph), bool)
    used[graph.ancestors(graph.join(nodes))] = True
    return [variable for variable in variables if used[variable.leaves.ids].any()]


def priors_of(block: Latent) -> list[Expr]:
    """Return the graph nodes of the prior log-density of the variables that a block draws."""
    return [term.density.nodes for variable in block.drawn for term in block.structure.own_terms(variable)]


def scales_of(block: Latent, variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables that enter a block's prior or multiply it. Any parameter of a discrete state counts."""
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
    """Return the tie of each of the variables that enters a block's density, the closest first."""
    ties = dict.fromkeys(scales_of(block, variables), Tie.SCALE)
    if not isinstance(block, RegimeBlock):
        for tie, nodes in ((Tie.MEAN, block.gaussian.rows.residual), (Tie.NOISE, block.nodes)):
            ties |= dict.fromkeys(entering([nodes], [v for v in variables if v not in ties]), tie)
    held = dict.fromkeys((variable for variable in ties if variable in block.structure.constrained), Tie.CONSTRAINT)
    return held | {variable: tie for variable, tie in ties.items() if variable not in held}
