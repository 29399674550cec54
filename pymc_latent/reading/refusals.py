"""Raises errors, naming the cause, for models whose posterior no sampler of their variables could get right."""

from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_latent.graph.errors import InvalidData, Unsampleable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr
from pymc_latent.graph.perform import is_real
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.expression import operations as ops
from pymc_latent.reading.variables import count_states, disperse
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import first_position
from pymc_latent.terms.term import Term, Variable

_PROBES, _PROBE_JITTER = 20, 6.0  # random points at which variances are tested, and their unconstrained reach


def refuse_invalid_data(model: Any, translator: Translator, term: Term) -> None:
    """Raise `InvalidData` if a NaN or an infinity among its inputs makes a log-density term undefined."""
    rows = term.density.rows if term.rows is None else term.rows
    if np.isfinite(State(translator.graph).evaluate(translator.graph.join([rows.nodes, term.density.other]))).all():
        return
    limits = term.source.owner.inputs[1:] if family(term.source) is Family.CENSORED else []
    blockers = [*(rv for rv in model.basic_RVs if rv is not term.source), *limits]
    for data in ancestors([term.source], blockers=blockers):
        is_data = isinstance(data, Constant | SharedVariable) and is_real(data) and "float" in data.type.dtype
        values = translator(data) if is_data and data not in limits else np.zeros(1)
        if np.size(values) > 1 and (invalid := ~np.isfinite(values)).any():
            label = f"'{data.name}', an input of '{term.name}'," if data.name else f"An input of '{term.name}'"
            raise InvalidData(
                f"{label} is {values[invalid][0]} at {first_position(invalid)}. Only observations can be missing."
            )


def refuse_switching_rank(translator: Translator, variables: list[Variable], term: Term) -> None:
    """Raise `Unsampleable` if some variable can switch the variance of one of a path's shocks to zero.

    Given the path, such a variable could never move.
    """
    if term.transition is None or (variances := term.transition.shock_variances) is None:
        return
    graph, noise = translator.graph, variances[~variances.known]
    below = Expr(graph, graph.ancestors(noise))
    used = [v for v in variables if np.isin(v.leaves.ids, below.ids).any()]
    # A smooth function of variables at a generic point is zero there only if it is zero everywhere.
    if not ops.PIECEWISE[below.op].any() and all(v.continuous and not v.foreign for v in used):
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
    """Return values to try for a discrete variable: all its states, or else 0, 1 and its initial values."""
    if count := count_states(translator, variable.rv):
        return np.arange(count)
    return [0, 1, *np.unique(variable.leaves.value)]
