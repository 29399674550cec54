"""Recognises beta, gamma and Dirichlet variables with conjugate likelihoods, and integrates them out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pymc.logprob.transforms import SimplexTransform

from pymc_latent.blocks.block import Block, require_movable
from pymc_latent.blocks.conditionals.families import DirichletConditional, GammaConditional
from pymc_latent.blocks.conditionals.likelihoods import statistics
from pymc_latent.blocks.parameters import Parameters
from pymc_latent.blocks.variances import gamma_prior
from pymc_latent.graph import stable
from pymc_latent.graph.actions import Action
from pymc_latent.graph.algebra import substitute
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import sum_last, where
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.reading.model import Structure
from pymc_latent.terms.density import Density
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.term import Declined, Term, Variable

# The priors, each with the family that it belongs to.
PRIORS = {
    **dict.fromkeys((Family.BETA, Family.UNIFORM), Family.BETA),
    **dict.fromkeys((Family.GAMMA, Family.EXPONENTIAL, Family.HALF_FLAT, Family.LOG_FLAT), Family.GAMMA),
    Family.INVERSE_GAMMA: Family.INVERSE_GAMMA,
    Family.DIRICHLET: Family.DIRICHLET,
}
_STIRLING_FROM = 1e7  # the argument from which a difference of log-gammas loses more than Stirling's formula does


@dataclass(frozen=True)
class Pair:
    """A conjugate pair: a beta, gamma, inverse-gamma or Dirichlet variable, and the likelihood `terms` that use it.

    `prior` holds the prior's parameters, with a row for each scalar or simplex in the variable: a shape and a rate, or
    concentrations. `added` holds the likelihood's sufficient statistics, so the posterior's are `prior + added`.
    """

    variable: Variable
    kind: Family
    terms: list[Term]
    prior: Expr
    added: Expr

    @staticmethod
    def of(structure: Structure, variable: Variable) -> "Pair":
        if (kind := PRIORS.get(family(variable.rv))) is None:
            raise Declined(f"its prior is {family_name(variable.rv)}, not beta, gamma or Dirichlet")
        graph, prior = structure.graph, _prior(structure, variable, kind)
        terms = [term for term in structure.dependants(variable) if term.source is not variable.rv]
        added = graph(np.zeros((2, variable.size)))
        for term in terms:
            added += graph.join(statistics(structure, variable, term, kind)).reshape(added.shape)
        return Pair(
            variable,
            kind,
            terms,
            prior,
            added[0].reshape(prior.shape) if kind is Family.DIRICHLET else added.transposed,
        )

    @property
    def conditional(self) -> DirichletConditional | GammaConditional:
        posterior = self.prior + self.added
        if self.kind in (Family.BETA, Family.DIRICHLET):
            return DirichletConditional(posterior, is_beta=self.kind is Family.BETA)
        return GammaConditional(posterior[:, 0], posterior[:, 1], inverse=self.kind is Family.INVERSE_GAMMA)

    def log_mean_kernel(self) -> Expr:
        """Return log ∫ k(x) p(x) dx, where p is the prior of the conjugate variable x.

        k is the likelihood's kernel, the factor that depends on x, such as x^s (1 - x)^f for binomial data. Constants
        may be dropped.
        """
        prior, added, graph = self.prior, self.added, self.prior.graph
        unknown = Expr(graph, np.unique(prior.ids[~prior.known]))
        valid = graph(0.0).apply(ops.LT, unknown).apply(ops.CHECKED, 0.0).sum()
        if self.kind in (Family.BETA, Family.DIRICHLET):
            return valid + _log_rising(prior, added).sum() - _log_rising(sum_last(prior), sum_last(added)).sum()
        shape, rate, events, exposure = prior[:, 0], prior[:, 1], added[:, 0], added[:, 1]
        if not unknown.size:  # the prior may be improper, and its normalising constant is not needed
            return (shape + events).apply(ops.GAMMALN).sum() - (shape + events).inner((rate + exposure).log())
        spread = shape.inner((exposure / rate).apply(ops.LOG1P)) + events.inner((rate + exposure).log())
        return valid + _log_rising(shape, events).sum() - spread

    def anchor(self) -> tuple[Expr, Expr]:
        """Return a reference value x₀ of the conjugate variable, and log k(x₀), for the likelihood's kernel k.

        The kernel is the factor that depends on the variable, so the likelihood at x₀ divided by k(x₀) gives the other
        factors. x₀ is chosen to keep log k(x₀) moderate, which limits the rounding error.
        """
        prior, added, graph = self.prior, self.added, self.prior.graph
        if self.kind in (Family.BETA, Family.DIRICHLET):
            share = 1 / prior.shape[1]
            return graph(np.full(self.variable.size, share)), added.sum() * np.log(share)
        scale = 1 + prior[:, 1] + added[:, 1]
        log_kernel = -added[:, 0].inner(scale.log()) - (added[:, 1] / scale).sum()
        return scale if self.kind is Family.INVERSE_GAMMA else 1 / scale, log_kernel


def _prior(structure: Structure, variable: Variable, kind: Family) -> Expr:
    """Return the parameters of a beta, gamma, inverse-gamma or Dirichlet prior, a row for each scalar or simplex.

    Raises `Declined` if the variable's bounds or transform do not give it the usual support of the family `kind`.
    """
    graph, r = structure.graph, structure.reader(variable.rv)
    if kind is Family.DIRICHLET:
        require_movable(structure, [variable], transforms=True)
        if type(structure.model.rvs_to_transforms[variable.rv]) is not SimplexTransform:
            raise Declined("its transform is not the simplex's")
        return r.by_category(r.whole.shape[:-1])
    require_movable(structure, [variable])
    ends = graph.join([variable.lower, variable.upper]).reshape((2, -1))
    wanted = np.array([[0.0], [1.0 if kind is Family.BETA else np.inf]])
    if family(variable.rv) is Family.UNIFORM:
        ends = graph.join([ends.transposed, graph.join(r.parameters()).reshape((2, -1)).transposed])
        ends = ends.reshape((-1, 2)).transposed
    if not (ends.known & (ends.value == wanted)).all():
        raise Declined(f"its bounds are not 0 and {wanted[1, 0]:g}")
    if family(variable.rv) is Family.UNIFORM:
        return graph(np.ones((variable.size, 2)))
    parts = r.parameters() if kind is Family.BETA else gamma_prior(structure, variable, kind is Family.INVERSE_GAMMA)
    return graph.join(parts).reshape((2, -1)).transposed


def _log_rising(a: Expr, n: Expr) -> Expr:
    """Return the log rising factorial, log Γ(a + n) - log Γ(a), accurately even for a large a.

    Entries whose n is the constant zero are left out of the result.
    """
    a, n = a[n.ids != ops.ZERO], n[n.ids != ops.ZERO]
    stirling = (a - 0.5) * (n / a).apply(ops.LOG1P) + n * (stable.log(a + n) - 1)
    return where(a.apply(ops.LT, _STIRLING_FROM), (a + n).apply(ops.GAMMALN) - a.apply(ops.GAMMALN), stirling)


class ConjugateBlock(Block):
    """A collapsed Gibbs block: beta, gamma or Dirichlet variables with conjugate likelihoods, and other `parameters`.

    The conjugate variables, `drawn`, must be conditionally independent. The parameters are updated first, under the
    log-density `marginal`, in which `drawn` are integrated out. Then `drawn` are sampled from their full conditionals.
    """

    def __init__(self, structure: Structure, drawn: Sequence[Variable], parameters: Sequence[Variable] = ()) -> None:
        self.pairs = [Pair.of(structure, variable) for variable in drawn]
        self.conditionals = {pair.variable: pair.conditional for pair in self.pairs}
        self.nodes = structure.graph.join(conditional.nodes for conditional in self.conditionals.values())
        if structure.graph.descendants(structure.leaves(drawn))[self.nodes.ids].any():
            raise Declined("the variables to be integrated out depend on each other, given the rest")
        super().__init__(structure, [*drawn, *parameters])
        self.drawn, self.parameters = list(drawn), list(parameters)
        self.moved = self._moved(structure)
        self.marginal = self._marginal() if parameters else structure.graph(0.0)

    def _moved(self, structure: Structure) -> Parameters:
        require_movable(structure, self.parameters, transforms=True)
        return Parameters.of(structure, self.parameters)

    def _marginal(self) -> Expr:
        """Return the log-density of the block's other parameters, with its conjugate variables integrated out."""
        structure, graph, x = self.structure, self.structure.graph, self.structure.leaves(self.drawn)
        terms = dict.fromkeys(term for pair in self.pairs for term in pair.terms)
        of_x, of_parameters = graph.descendants(x), graph.descendants(self.moved.leaves)
        likelihood = Density.of(graph, *(term.density for term in terms)).touching(of_x)
        parts = [structure.density.touching(of_parameters).apart_from(of_x).total()]
        parts += [pair.log_mean_kernel() for pair in self.pairs]
        if of_parameters[likelihood.nodes.ids].any():  # that factor is found at any one value of the variables
            anchors, log_kernels = zip(*(pair.anchor() for pair in self.pairs), strict=True)
            parts += [substitute(likelihood.total(), x, graph.join(anchors)), -graph.join(log_kernels).sum()]
        return graph.join(parts).sum()

    def draw(self, audit_samples: AuditSamples) -> list[Action]:
        """Return the compiled routines that draw each conjugate variable from its full conditional."""
        return [
            action for v, given in self.conditionals.items() for action in given.draw(v.leaves.ravel(), audit_samples)
        ]

    def log_conditional(self, state: State, subset: int) -> float:
        parts = (given.log_density(state)(state[v.leaves].ravel()).sum() for v, given in self.conditionals.items())
        return float(state.evaluate(self.marginal) + sum(parts))
