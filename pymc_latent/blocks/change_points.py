"""Recognises change-point models: Markov chains that never return to a regime, with parameters for each regime."""

from dataclasses import dataclass

import numpy as np

from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import unconstrained
from pymc_latent.graph.algebra import Nonlinear, substitute
from pymc_latent.graph.components import summands
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.kernels.expression.operations import ZERO
from pymc_latent.terms.term import Transform


@dataclass(frozen=True)
class ChangePoints:
    """The density of a change-point model, as a function of each regime's own parameters on the unconstrained scale.

    Row j of `free` enters only row j of `log_weights`, `log_priors` and each matrix of `table`. A regime with fewer
    than d parameters is padded with standard normals. The chain advances by at most `reach` regimes at once.
    """

    free: Expr  # (k, d)
    transform: Transform  # of all the block's parameters
    log_weights: Expr  # (k, n)
    table: Expr  # (kinds, k, k)
    log_priors: Expr  # with the Jacobians: (k,)
    reach: int
    shared: Parameters  # the others that have no constraint but bounds


def reach_of(block: RegimeBlock) -> int:
    """Return how many regimes a chain can advance at once, or 0 if it can go back or its data depend on its past."""
    table, kind = block.switching.table, block.switching.kind
    if block.memory != 1 or block.log_weights.shape[1] != block.count or kind.size < 2:
        return 0
    before, after = np.nonzero((table.ids[np.unique(kind[1:])] != ZERO).any(axis=0))
    return 0 if (after < before).any() else int((after - before).max())


def find_change_points(block: RegimeBlock) -> ChangePoints | None:
    """Return a block's density by regime, or None unless its chain never returns and some regime has own parameters.

    A parameter is a regime's own if it enters no other regime's likelihood or transitions, nor the initial
    probabilities, nor a term with another regime's own parameter.
    """
    if not (reach := reach_of(block)):
        return None
    graph, k, kind = block.structure.graph, block.count, block.switching.kind
    unbounded, transform = unconstrained(block.moved)
    free = graph.join([unbounded, transform.free])
    try:
        weights, table, terms = (
            substitute(part, transform.leaves, transform.backward)
            for part in (block.log_weights.transposed, block.switching.table, block.rest.pointwise())
        )
    except Nonlinear:
        return None
    terms = graph.join([terms, summands(transform.log_jacobian)])

    def entering(*nodes: Expr) -> Mask:
        return np.isin(free.ids, graph.ancestors(graph.join(nodes)))

    enters = np.array([entering(weights[j], table[np.unique(kind[1:]), j]) for j in range(k)])
    regime, own = enters.argmax(axis=0), (enters.sum(axis=0) == 1) & ~entering(table[kind[0], 0])
    own &= ~np.isin(free.ids, graph.join(each.free for each in block.moved.transforms if each.periodic).ids)
    own &= ~entering(terms[graph.propagate(free[own], regime[own])[terms.ids] == SEVERAL])
    if not own.any():
        return None
    owner, counts = graph.propagate(free[own], regime[own])[terms.ids], np.bincount(regime[own], minlength=k)
    is_padding, padded = np.arange(counts.max()) >= counts[:, None], graph.leaves(np.zeros((k, counts.max())))
    padding, of_padding = padded[is_padding], np.nonzero(is_padding)[0]
    priors = graph.join([terms[owner >= 0], padding * padding * -0.5]).sum_by(np.r_[owner[owner >= 0], of_padding], k)
    plain = block.moved.plain
    values = substitute(plain.leaves, transform.leaves, transform.backward)
    shared = plain[~graph.descendants(free[own])[values.ids]]
    free = padded.replaced(~is_padding, free[own][np.argsort(regime[own], kind="stable")])
    return ChangePoints(free, transform, weights, table, priors, reach, shared)
