"""Detects flat priors on regression coefficients that leave the posterior improper."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.errors import Unsampleable
from pymc_latent.graph.expression import Floats
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.term import Term, Variable

_SAMPLE = 2000  # rows that are looked at first: if they pin the coefficients down, so do all
_MOST_COLUMNS = 1000


def why_improper(design: Floats, sides: Floats | None) -> str | None:
    """Return why flat priors on a regression's coefficients give an improper posterior, or None if they do not.

    The columns of `design` must be of about unit size. A row whose entry in `sides` is 1 or -1 only bounds its mean
    from below or from above, as a binary or censored outcome does; 0 marks an exact observation.
    """
    if len(design) < design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1]:
        return "the columns are collinear over the observed rows, or outnumber them"
    if sides is not None and _separates(design, sides):
        return "a combination of the columns separates the outcomes, so the likelihood never falls along it"
    return None


def _separates(design: Floats, sides: Floats) -> bool:
    """Return whether the outcomes are separated, so that the likelihood never falls along some direction.

    Such a direction of the coefficients moves no exact row's mean, and moves no bounded row towards its bound.
    """
    bounded, exact = sides[sides != 0, None] * design[sides != 0], design[sides == 0]
    found = linprog(
        np.zeros(design.shape[1]),
        A_ub=-bounded,
        b_ub=np.zeros(len(bounded)),
        A_eq=np.vstack([exact, bounded.sum(axis=0)]),
        b_eq=np.append(np.zeros(len(exact)), max(len(bounded), 1)),
        bounds=(None, None),
    )
    return bool(found.success)


def is_flat_without_end(variable: Variable) -> bool:
    """Return whether a variable has a flat prior, with each entry unbounded on at least one side."""
    lower, upper = variable.lower.value, variable.upper.value
    endless = not (np.isnan(lower) | np.isnan(upper) | (np.isfinite(lower) & np.isfinite(upper))).any()
    return family(variable.rv) in (Family.FLAT, Family.HALF_FLAT) and endless and not variable.foreign


def refuse_separation(flat: Sequence[tuple[Variable, list[Term]]]) -> None:
    """Raise `Unsampleable` if collinearity or separation makes the posterior improper under flat priors.

    `flat` pairs each flat variable with the other terms that depend on it. Only variables that enter nothing but the
    linear predictors of generalised linear models are examined.
    """
    variables = [variable for variable, terms in flat if terms and all(term.link for term in terms)]
    links = list({id(t): t.link for variable, terms in flat if variable in variables for t in terms if t.link}.values())
    if not variables:
        return
    graph = variables[0].leaves.graph
    others = graph.ancestors(graph.join(link.others for link in links))
    variables = [variable for variable in variables if not np.isin(variable.leaves.ids, others).any()]
    leaves = graph.join(variable.leaves for variable in variables)
    try:
        form = affine(graph.join(link.predictor for link in links), leaves)
    except Nonlinear:
        return
    if not 0 < leaves.size <= _MOST_COLUMNS or not np.isfinite(form.coefficient.value).all():
        return
    design = sparse.csr_array((form.coefficient.value, (form.row, form.column)), (form.offset.size, leaves.size))
    sizes, sides = np.sqrt((design * design).mean(axis=0)), np.concatenate([link.side for link in links])
    # A coefficient with one bound can leave only on its other side, as a row with that side does.
    open_sides = np.concatenate(
        [1.0 * np.isfinite(v.lower.value) - np.isfinite(v.upper.value) for v in variables], None
    )
    walls = np.eye(leaves.size)[open_sides != 0]
    for rows in (slice(None, None, 1 + sides.size // _SAMPLE), slice(None)):
        scaled = np.vstack([design[rows].toarray() / np.where(sizes > 0, sizes, 1), walls])
        if (cause := why_improper(scaled, np.r_[sides[rows], open_sides[open_sides != 0]])) is None:
            return
    names = " and ".join(f"'{variable.name}'" for variable in variables)
    raise Unsampleable(improper(names, cause))


def improper(names: str, cause: str | None) -> str:
    """Return the error message for an improper posterior under a flat prior on `names`."""
    return f"The posterior is improper under the flat prior on {names}: {cause}. Drop a column or give a proper prior."
