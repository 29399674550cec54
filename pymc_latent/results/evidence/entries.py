"""Split a log-density term into the contributions of its single observations."""

import numpy as np

from pymc_latent.reading.model import Structure
from pymc_latent.terms.auxiliary import Pointwise
from pymc_latent.terms.term import Term


def read_entries(structure: Structure, term: Term) -> Pointwise:
    """Return the log-density, residual and variance of each observation in `term`, in the order of its values.

    The residual and variance are NaN for a distribution that does not define them.
    """
    graph, rows, density = structure.graph, term.rows, term.density.other
    if rows is not None and term.auxiliary is None:
        return Pointwise(rows.pointwise() + (density if density.size else 0.0), rows.residual, rows.variance)
    # The auxiliary variables of a path cover its innovations but not its initial state, so they cannot be used here.
    if term.auxiliary and term.transition is None and (entries := term.auxiliary.entries()):
        return entries
    if rows is not None:
        density = structure.pymc_density(term.source).ravel()
    unknown = graph(np.nan).broadcast(density.shape)
    return Pointwise(density, unknown, unknown)
