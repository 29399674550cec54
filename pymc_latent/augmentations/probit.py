"""Bernoulli likelihoods with a probit or a logit link.

The probit is augmented with a latent normal z whose sign is the outcome y (Albert and Chib 1993). This is a normal
censored at zero: with p = Φ(η), (2y - 1) z is N((2y - 1) η, 1), truncated to be positive. The logit is treated as a
binomial with one trial, in the module `counts`.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_latent.augmentations import counts
from pymc_latent.augmentations.censoring import censored_term
from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.rules import logical_not
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.terms.auxiliary import DrawFormula, uniform_from
from pymc_latent.terms.density import Rows
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Link, Term


def read(r: Reader) -> Term | None:
    if not r.value.known.all():
        return None
    y, (p,) = r.value.value, r.parameters()
    r.refuse(~np.isin(y, (0, 1)), "where a Bernoulli outcome must be 0 or 1.")
    if (eta := _probit_index(p)) is None:
        return counts.logit(r, np.ones(y.size), p)
    nothing, ones = Rows.join(r.graph, []), r.graph(np.ones(y.size))
    term = censored_term(r, seen=nothing, gap=eta * (2 * y - 1), sd=ones, entries=np.arange(y.size))
    link = Link(eta, lambda eta: (eta * (2 * y - 1)).apply(ops.LOG_NDTR), y - 0.5, 2 * y - 1, r.graph.join([]))
    return replace(term, link=link)


def predictive(r: Reader) -> DrawFormula:
    """Return a formula that draws missing Bernoulli outcomes, under any link."""
    (p,), z = r.parameters(), r.leaves(0.0)
    return DrawFormula.from_normals(logical_not(p.apply(ops.LE, uniform_from(z))), z)


def _probit_index(p: Expr) -> Expr | None:
    """Return the linear predictor η if p = Φ(η), and else None.

    However the model spells Φ, it is erfc(-η / √2) / 2 in the expression graph.
    """
    below = Expr(p.graph, p.graph.ancestors(p))
    atoms = below[below.op == ops.ERFC]
    try:
        form = affine(p, atoms)
    except Nonlinear:
        return None
    one_each = np.array_equal(form.row, np.arange(p.size))
    if one_each and (form.coefficient.value == 0.5).all() and (form.offset.value == 0).all():
        return atoms[form.column].a * -math.sqrt(2)
    return None
