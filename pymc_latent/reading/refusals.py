"""Checks that reject a model before sampling, such as for invalid data or an improper posterior, naming the cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from scipy import sparse
from scipy.optimize import linprog

from pymc_latent.graph.algebra import Nonlinear, affine
from pymc_latent.graph.errors import InvalidData, Unsampleable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.perform import is_real
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.kernels.expression.lookup import LookUp
from pymc_latent.kernels.expression.loops import InterpretedLoop
from pymc_latent.reading.variables import count_states, disperse
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import first_position
from pymc_latent.terms.term import Term, Variable

_SAMPLE = 2000  # rows that are looked at first: if they pin the coefficients down, so do all
_MOST_COLUMNS = 1000
_PROBES, _PROBE_JITTER = 20, 6.0  # random points at which variances are tested, and their unconstrained reach
_BRANCHING = (InterpretedLoop, LookUp)  # the kernels that can hide a piecewise operation


def refuse_invalid_data(model: Any, translator: Translator, term: Term) -> None:
    """Raise `InvalidData` if a NaN or an infinity among its inputs makes a log-density term undefined."""
    rows = term.density.rows if term.rows is None else term.rows
    if np.isfinite(State(translator.graph).evaluate(translator.graph.join([rows.nodes, term.density.other]))).all():
        return
    limits = term.source.owner.inputs[1:] if family(term.source) is Family.CENSORED else []
    blockers = [*(rv for rv in model.basic_RVs if rv is not term.source), *limits]
    # A comparison is defined for any input, as with an infinite limit in a constraint.
    blockers += [v for v in ancestors([term.source], blockers=blockers) if getattr(v, "dtype", "") == "bool"]
    for data in ancestors([term.source], blockers=blockers):
        is_data = isinstance(data, Constant | SharedVariable) and is_real(data) and "float" in data.type.dtype
        values = translator(data) if is_data and data not in limits else np.zeros(1)
        if np.size(values) > 1 and (invalid := ~np.isfinite(values)).any():
            label = f"'{data.name}', an input of '{term.name}'," if data.name else f"An input of '{term.name}'"
            raise InvalidData(
                f"{label} is {values[invalid][0]} at {first_position(invalid)}. Only observations can be missing."
            )


def refuse_switching_rank(translator: Translator, variables: list[Variable], term: Term) -> None:
    """Raise `Unsampleable` if a state path's shock variance is zero for some values of a variable but not for others.

    The path's support then changes dimension with that variable, so a sampler that conditions on the path could never
    move the variable between the two cases.
    """
    if term.transition is None or (variances := term.transition.shock_variances) is None:
        return
    graph, noise = translator.graph, variances[~variances.known]
    below = Expr(graph, graph.ancestors(noise))
    used = [v for v in variables if np.isin(v.leaves.ids, below.ids).any()]
    # A smooth function of variables at a generic point is zero there only if it is zero everywhere.
    may_branch = any(isinstance(graph.calls[head].frame, _BRANCHING) for head in below.ids[below.op == ops.CALL])
    if not (may_branch or ops.PIECEWISE[below.op].any()) and all(v.movable for v in used):
        return
    rng, zero = np.random.default_rng(0), [State(graph).evaluate(noise) == 0]
    for _ in range(_PROBES):
        state = State(graph)
        disperse(state, used, rng, _PROBE_JITTER)
        for variable in (v for v in used if not v.continuous and not v.foreign):
            state[variable.leaves] = rng.choice(_some_values(translator, variable), variable.leaves.shape)
        zero.append(state.evaluate(noise) == 0)
    if np.any(zero):
        raise Unsampleable(
            f"The noise of '{term.name}' is singular for some values of {', '.join(repr(v.name) for v in used)}, and "
            "no chain can cross between supports of different rank. Integrate the path out with "
            "`pml.KalmanLikelihood`, or keep the variance above zero."
        )


def _some_values(translator: Translator, variable: Variable) -> Any:
    """Return test values of a discrete variable, for checking whether any makes a noise variance zero.

    They are all its possible values if the number of those is known, and otherwise 0, 1 and its initial values.
    """
    if count := count_states(translator, variable.rv):
        return np.arange(count)
    return [0, 1, *np.unique(variable.leaves.value)]


def why_improper(design: Floats, sides: Floats | None) -> str | None:
    """Return why flat priors on a regression's coefficients give an improper posterior, or None if they do not.

    The causes tested are collinearity and separation. The columns of the design matrix must be of about unit size.
    `sides` has an entry for each observation: 1 if its likelihood never falls as its linear predictor rises, as for a
    success or a right-censored value; -1 if it never falls as the predictor falls; and otherwise 0.
    """
    if len(design) < design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1]:
        return "the columns are collinear over the observed rows, or outnumber them"
    if sides is not None and _separates(design, sides):
        return "a combination of the columns separates the outcomes, so the likelihood never falls along it"
    return None


def _separates(design: Floats, sides: Floats) -> bool:
    """Return whether a regression's outcomes are separated, so that the likelihood never falls along some direction.

    A linear program seeks such a direction of the coefficients. It must not lower the linear predictor of any
    observation whose entry in `sides` is 1, such as a success, nor raise that of any with -1, such as a failure, nor
    change that of any with 0.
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

    `flat` pairs each variable that has a flat prior with the other factors of the joint density that depend on it. A
    variable is examined only if it enters nothing but the linear predictors of generalised linear models.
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
