"""Detect data that enter a model other than as observed variables, and so would get no one-step-ahead density."""

from typing import Any

from pytensor import scalar
from pytensor.graph.traversal import ancestors

from pymc_latent.data.notices import warn
from pymc_latent.graph.translate import Translator
from pymc_latent.results.bounds import is_constraint, narrows_support, variables_in
from pymc_latent.terms.families import LOCATION_SCALE, family

_DISTRIBUTION_FUNCTIONS = (scalar.Erf, scalar.Erfc, scalar.Erfcx, scalar.GammaInc, scalar.GammaIncC, scalar.BetaInc)
_WAY_OUT = "Write all the rows as one observed variable, with `pm.Censored` for those that are censored."


def require_all_data_scored(model: Any, translator: Translator) -> None:
    """Raise a ValueError if some of a model's data would get no one-step-ahead predictive density.

    Only observed variables get one. Data are missed if they enter as the bounds of a free variable or through a
    `pm.Potential`, as censored observations often do. A potential that depends on no data is a part of the prior; one
    that depends on a state is refused by the filters. If it may hold data, it is taken as a prior with a warning.
    """
    constraints = [potential for potential in model.potentials if is_constraint(model, potential)]
    for rv in model.free_RVs:
        bounds = [potential for potential in constraints if rv in variables_in(model, [potential])]
        if (bounds or narrows_support(translator, model, rv)) and _stands_for_data(model, rv, bounds):
            cause = f"the potential {bounds[0].name!r}" if bounds else "its transform"
            raise ValueError(
                f"Cannot predict one step ahead: {rv.name!r} is bounded by {cause}, so it stands for censored rows, "
                f"which would get no score. {_WAY_OUT} For `az.loo` alone, the `log_likelihood` that `pml.sample` "
                "adds by `idata_kwargs` counts censored rows on which nothing else depends."
            )
    for potential in (p for p in model.potentials if p not in constraints):
        if _is_likelihood(model, translator, potential):
            raise ValueError(
                f"Cannot predict one step ahead: the potential {potential.name!r} holds data or the chance of a "
                f"limit, so it stands for rows that would get no score. {_WAY_OUT}"
            )
        if _may_hold_data(model, translator, potential):
            warn(f"The potential {potential.name!r} is taken as a part of the prior. Any data in it get no score.")


def _stands_for_data(model: Any, rv: Any, bounds: list[Any]) -> bool:
    """Return whether the bounded free variable `rv` represents censored observations and not a parameter.

    `bounds` holds the potentials that constrain it.
    """
    if rv not in ancestors(model.observed_RVs):
        return any(other is not rv for other in variables_in(model, [*rv.owner.inputs, *bounds]))
    if not rv.ndim or family(rv) not in LOCATION_SCALE:
        return False
    # A censored row that is also a lag is an ancestor of the observations. Its mean shares parameters with theirs.
    *_, mean, _ = rv.owner.op.dist_params(rv.owner)
    in_observations = variables_in(model, (x for observed in model.observed_RVs for x in observed.owner.inputs))
    return not set(variables_in(model, [mean])).isdisjoint(in_observations)


def _may_hold_data(model: Any, translator: Translator, potential: Any) -> bool:
    """Return whether a potential reads a `pm.Data`, or an array with an axis that matches none of its variables'."""
    return bool(_unmatched_arrays(model, translator, potential)) or not set(model.data_vars).isdisjoint(
        ancestors([potential], blockers=model.basic_RVs)
    )


def _unmatched_arrays(model: Any, translator: Translator, potential: Any) -> list[Any]:
    """Return the arrays in a potential that have an axis whose length, other than 1, matches none of its variables'."""
    lengths = {1, *(length for rv in variables_in(model, [potential]) for length in translator.shape(rv))}
    inputs = (x for x in ancestors([potential], blockers=model.basic_RVs) if x.owner is None and hasattr(x, "dtype"))
    return [array for array in inputs if not lengths.issuperset(translator.shape(array))]


def _is_likelihood(model: Any, translator: Translator, potential: Any) -> bool:
    """Guess whether a `pm.Potential` is a likelihood term and not part of the prior.

    The potential is taken as a likelihood if it uses an observed variable, or applies a cumulative distribution
    function to a random variable. It is also taken as one if it combines random variables with an array that looks like
    data: an array of floats with an axis whose length, other than 1, matches no axis of those variables.
    """
    variables = variables_in(model, [potential])
    if any("float" in array.dtype for array in _unmatched_arrays(model, translator, potential)):
        return bool(variables)
    for tensor in (tensor for tensor in ancestors([potential], blockers=model.basic_RVs) if tensor.owner):
        if type(getattr(tensor.owner.op, "scalar_op", None)) in _DISTRIBUTION_FUNCTIONS and variables_in(
            model, [tensor]
        ):
            return True
    return not set(variables).isdisjoint(model.observed_RVs)
