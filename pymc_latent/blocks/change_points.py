"""Recognises change-point models: Markov chains that never return to a regime, with parameters for each regime."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np

from pymc_latent.blocks.indicators import RegimeBlock
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.transforms import unconstrained
from pymc_latent.graph.algebra import Nonlinear, substitute
from pymc_latent.graph.components import summands
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.indices import Mask
from pymc_latent.kernels.expression.graph import SEVERAL
from pymc_latent.kernels.expression.operations import EQ, ZERO
from pymc_latent.terms.term import Transform


@dataclass(frozen=True)
class ChangePoints:
    """The log-density of a change-point model with k regimes and n times, split by regime.

    Row j of `free` (k, d) holds the unconstrained parameters that belong to regime j alone. They enter only row j of
    the log-likelihoods `log_weights`, of `log_priors`, and of each transition matrix in `table`. A regime with fewer
    than d parameters is padded with standard normals. The Markov chain advances by at most `reach` regimes in one step.
    """

    path: Expr  # the current regimes, numbered like all else here in the order in which they come: (n,)
    free: Expr  # (k, d)
    transform: Transform  # of all the block's parameters
    log_weights: Expr  # (k, n)
    table: Expr  # (kinds, k, k)
    log_priors: Expr  # with the Jacobians: (k,)
    reach: int
    shared: Parameters  # the others that have no constraint but bounds


def _successors(block: RegimeBlock) -> Mask:
    """Return a mask whose entry (i, j) says whether a Markov chain can step from regime i to a different regime j."""
    table, kind = block.switching.table, block.switching.kind
    return (table.ids[np.unique(kind[1:])] != ZERO).any(axis=0) & ~np.eye(block.count, dtype=bool)


def order_of(block: RegimeBlock) -> list[int]:
    """Return the regimes of a hidden Markov chain, ordered so that every possible switch leads to a later one.

    The list is empty if the chain can return to a regime that it has left, if it never switches, or if an observation
    depends on earlier regimes as well as the current one.
    """
    if block.memory != 1 or block.log_weights.shape[1] != block.count or block.switching.kind.size < 2:
        return []
    successors = _successors(block)
    try:
        order = TopologicalSorter({j: np.flatnonzero(before).tolist() for j, before in enumerate(successors.T)})
        return list(order.static_order()) if successors.any() else []
    except CycleError:
        return []


def _reachable(block: RegimeBlock) -> Mask:
    """Return a mask (regimes, times) of the regimes that a Markov chain can reach at each time.

    The likelihood of an unreachable regime need not be defined.
    """
    allowed, kind = block.switching.table.ids != ZERO, block.switching.kind
    reachable = np.ones((1 + kind.size, block.count), bool)
    for t, matrix in enumerate(kind):
        reachable[t + 1] = reachable[t] @ allowed[matrix]
    return reachable[1:].T


def find_change_points(block: RegimeBlock) -> ChangePoints | None:
    """Recognise a hidden Markov chain as a change-point model, and return its log-density split by regime.

    The result is None unless the chain never returns to a regime that it has left, and some parameter belongs to one
    regime alone. Such a parameter enters no other regime's likelihood or transition probabilities, nor the initial
    probabilities, nor a log-density term together with a parameter of another regime.
    """
    if not (order := order_of(block)):
        return None
    graph, k, kind = block.structure.graph, block.count, block.switching.kind
    unbounded, transform = unconstrained(block.moved)
    free, rest = graph.join([unbounded, transform.free]), block.rest.pointwise()
    log_weights = block.log_weights.transposed.replaced(~_reachable(block), graph(0.0))
    try:
        weights, table, terms = (
            substitute(part, transform.leaves, transform.backward)
            for part in (log_weights[order], block.switching.table[:, order][..., order], rest)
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
    before, after = np.nonzero(_successors(block)[order][:, order])
    path = block.leaves.ravel()
    path = path if order == sorted(order) else sum((path.apply(EQ, j) * rank for rank, j in enumerate(order)), graph(0))
    return ChangePoints(path, free, transform, weights, table, priors, int((after - before).max()), shared)
