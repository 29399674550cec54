"""Ranks parameters by how slowly Gibbs sampling would mix if it drew them given the latent variables.

The rank follows from a parameter's role in the model: for example, the scale of a latent path mixes more slowly than
the variance of the observation noise. The slowest gain most from an update with the latent variables integrated out.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.conjugate import ConjugateBlock
from pymc_latent.blocks.gaussian.block import GaussianBlock
from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.multivariate.equations import EquationsBlock
from pymc_latent.graph.expression import Expr
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Rows
from pymc_latent.terms.term import Variable

Latent = GaussianBlock | EquationsBlock | RegimeBlock | ConjugateBlock  # the blocks that can be integrated out
_MOST_IMPUTED = 0.5  # of the rows that a parameter enters; given more imputed values, it would mix slowly
_MOST_ENTRIES = 64  # of a variable whose rows are counted, which takes a pass over the graph for each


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


def is_imputed(structure: Structure, variable: Variable) -> bool:
    """Return whether PyMC made a variable for the gaps in some data, which it splits in two parts of one family.

    The gaps that a factory declares in a lagged series have the same name, but a distribution of their own.
    """
    whole = variable.name.removesuffix("_unobserved")
    seen = [rv for rv in structure.model.observed_RVs if whole != variable.name and rv.name == f"{whole}_observed"]
    return any(type(rv.owner.op) is type(variable.rv.owner.op) for rv in seen)


def is_loosely_tied(block: Block, variable: Variable) -> bool:
    """Decide whether a block has only missing data, and so few that `variable` mixes well given their imputed values.

    The autocorrelation of such a draw is the fraction of missing information (Liu, Wong and Kong 1994). For each entry
    of the variable, that is estimated by the share of its Gaussian rows that involve an imputed value.
    """
    structure, graph = block.structure, block.structure.graph
    if not isinstance(block, GaussianBlock) or block.paths or not all(is_imputed(structure, v) for v in block.drawn):
        return False
    terms = [term for term in structure.dependants(variable) if term.source is not variable.rv]
    if variable.size > _MOST_ENTRIES or any(term.rows is None or term.auxiliary for term in terms):
        return False
    rows = Rows.join(graph, (term.rows for term in terms if term.rows))
    imputed = rows.touching(graph.descendants(structure.leaves(block.drawn)))
    for k in range(variable.size):
        entered = rows.touching(graph.descendants(variable.leaves.ravel()[[k]]))
        # Where many complete rows are pooled into a few, one of those carries the count of them all.
        pooled = (rows.counts > 1) & np.isin(rows.variance.ids, rows.variance.ids[entered & ~imputed])
        if rows.counts[entered & imputed].sum() > _MOST_IMPUTED * rows.counts[entered | pooled].sum():
            return False
    return True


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
