"""Augments a finite mixture of normals with each observation's component indicator (Kim, Shephard and Chib 1998).

    y | s ~ N(μ[s], v[s]),   P(s = k) = w[k],   so   P(s = k | y) ∝ w[k] N(y; μ[k], v[k]).

The indicators s are used where the mixture describes the errors around a common location or a latent time series.
They are not used for clusters with separate unknown means, which mix faster with the indicators summed out.
"""

import operator
from dataclasses import dataclass

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent import limits
from pymc_latent._compat import is_random
from pymc_latent.graph import stable
from pymc_latent.graph.actions import Action, index
from pymc_latent.graph.algebra import Nonlinear, affine, linear_parts
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import accumulate, fold, picked, sum_last
from pymc_latent.kernels.draws.elementwise import DrawCategory
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.terms.auxiliary import Auxiliary, DrawFormula, Pointwise, uniform_from
from pymc_latent.terms.checks import valid_probabilities
from pymc_latent.terms.density import Density, Rows
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Term

_PATHS = (Family.AR, Family.DUMMY_SEASON, Family.RANDOM_WALK, Family.STATE_PATH)


@dataclass(eq=False)
class MixtureIndicator(Auxiliary):
    """The component s of each of n observations. Given the rest, P(s[i] = k) ∝ exp(log_joint[i, k])."""

    weights: Expr  # (n, K)
    log_joint: Expr  # (n, K)
    marginal: Pointwise
    excluded: Expr  # a leaf, in which the kernel counts the components of weight zero
    words = "mixture indicators"

    @property
    def frozen(self) -> Expr:
        return self.weights

    def redraw(self) -> list[Action]:
        nothing = index(self.leaves[:0])  # the audit compares the mixture's density, so no state is kept for it
        unused = AuditSamples(
            leaves=nothing, points=np.zeros((1, 2, 0)), events=np.zeros(1), rejected=int(self.excluded.ids)
        )
        frame = DrawCategory(leaves=index(self.leaves), log_weights=index(self.log_joint), audit_samples=unused)
        return [Action([frame], self.log_joint, self.leaves)]

    def excess(self) -> Expr:
        log_conditional = picked(self.log_joint, self.leaves) - self.marginal.log_density
        return (picked(stable.log(self.weights), self.leaves) - log_conditional).sum()

    def entries(self) -> Pointwise:
        return self.marginal


def read(r: Reader) -> Term | None:
    if not (r.value.size and r.value.known.all()) or (parts := _parts(r)) is None:
        return None
    weights, mean, sd = parts
    offsets = _known_offsets(mean)
    if offsets is None and not any(is_random(v) and family(v) in _PATHS for v in ancestors(r.dist.owner.inputs)):
        return None
    residual, variance = r.value[:, None] - mean, sd.apply(ops.VARIANCE)  # (n, K)
    components = Rows.of(residual, variance)
    # The constant and the log-variance are usually shared by the observations, so they are summed first.
    log_height = stable.log(weights) + Rows.of(r.graph(0.0), variance).pointwise().reshape(mean.shape)
    log_joint = log_height + residual * residual * (-0.5 / variance)
    log_density = fold(lambda a, b: a.apply(ops.LOG_ADD_EXP, b), log_joint)
    error = sum_last(weights * residual)
    spread = sum_last(weights * (variance + (residual - error[:, None]) * (residual - error[:, None])))

    s = r.graph.leaves(np.nan_to_num(State(r.graph).evaluate(log_joint), nan=-np.inf).argmax(axis=1).astype(float))
    indicator = MixtureIndicator(s, weights, log_joint, Pointwise(log_density, error, spread), r.graph.leaves(0.0))
    # What all components share stays outside the look-up, so that a path keeps constant coefficients.
    given = picked(residual, s) if offsets is None else residual[:, 0] - picked(offsets, s)
    scale, unit = components.split_variance()
    scale, unit = scale.reshape(mean.shape), unit.reshape(mean.shape)
    is_shared = (unit.ids == unit.ids[:, :1]).all()
    rows = Rows(given, unit[:, 0] * picked(r.graph(scale), s) if is_shared else picked(variance, s))
    return Term(r.source, Density.of(r.graph, log_density, valid_probabilities(weights)), rows, indicator)


def predictive(r: Reader) -> DrawFormula | None:
    if (parts := _parts(r)) is None:
        return None
    (weights, mean, sd), z, choice = parts, r.leaves(0.0), r.leaves(0.0)
    cumulative = accumulate(operator.add, weights)
    s = sum_last(cumulative[:, :-1].apply(ops.LE, (uniform_from(choice) * cumulative[:, -1])[:, None]))
    return DrawFormula.from_normals(picked(mean, s) + picked(sd, s) * z, r.graph.join([z, choice]))


def _parts(r: Reader) -> list[Expr] | None:
    """Return a mixture's weights, means and standard deviations, each of shape (observations, components).

    The result is None unless all components are normal, and there are at least two but no more than `limits.LOOKUP`.
    """
    _, weights, *components = r.dist.owner.inputs
    if any(family(component) is not Family.NORMAL for component in components):
        return None
    if len(components) == 1:  # its last axis runs over the components
        node = components[0].owner
        means, sds = map(r.translator.expr, node.op.dist_params(node))
    else:
        each = [map(r.translator.expr, c.owner.op.dist_params(c.owner)) for c in components]
        means, sds = (
            Expr(r.graph, np.stack([x.broadcast(r.whole.shape).ids for x in parameter], axis=-1))
            for parameter in zip(*each, strict=True)
        )
    parts = [r.translator.expr(weights), means, sds]
    count = max(part.shape[-1] for part in parts if part.shape)
    if count < 2 or parts[0].shape[-1] != count or not limits.LOOKUP.allows(count):
        return None
    return [part.broadcast((*r.whole.shape, count))[r.select].reshape((-1, count)) for part in parts]


def _known_offsets(mean: Expr) -> Expr | None:
    """Return each mixture component's mean minus the first component's, or None unless those differences are constants.

    `mean` and the result have the shape (observations, components).
    """
    differences = (mean - mean[:, :1]).ravel()
    try:
        form = affine(differences, linear_parts(differences), whole_matrices=True)
    except Nonlinear:
        return None
    is_constant = not (form.row.size or form.products) and form.offset.known.all()
    return form.offset.reshape(mean.shape) if is_constant else None
