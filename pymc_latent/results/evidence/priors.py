"""Checks that every prior is proper and normalised, as the marginal likelihood requires."""

from typing import Any

from pytensor.graph.traversal import ancestors

from pymc_latent._compat import is_random
from pymc_latent.models._scope import copied_calls, factory_calls
from pymc_latent.reading.model import Structure
from pymc_latent.reading.processes import PROCESSES
from pymc_latent.results.bounds import narrows_support
from pymc_latent.terms.families import Family, family, family_name

_IMPROPER = (Family.FLAT, Family.HALF_FLAT, Family.LOG_FLAT)
_STATE_BOUNDS = "Write censored data as an observed `pm.Censored`, and a prior with bounds as `pm.Truncated`."


def require_normalised(model: Any) -> None:
    """Raise a ValueError if the model has a potential, an improper prior, or one with an unknown constant."""
    if model.potentials:
        raise ValueError(
            f"The evidence is unknown: the potential {model.potentials[0].name!r} multiplies the model by a "
            f"factor whose normalising constant is not known. Write it as a distribution. {_STATE_BOUNDS}"
        )
    # An autoregression's missing value has a flat prior, but gets its density from a separate observed variable.
    for rv in (rv for rv in model.free_RVs if family(rv) is not Family.GAP):
        others = [other for other in model.basic_RVs if other is not rv]
        for dist in (v for v in ancestors([rv], blockers=others) if v not in others and is_random(v)):
            if family(dist) in _IMPROPER:
                part = "start" if family(rv) in PROCESSES else "prior"
                raise ValueError(
                    f"The evidence does not exist: {rv.name!r} has the improper {part} "
                    f"{family_name(dist)}, whose arbitrary height would multiply it. "
                    f"Give it a proper {part}."
                )
            if family(dist) in (Family.LKJ_CORRELATION, Family.LKJ_CHOLESKY, Family.ICAR, Family.CAR):
                raise ValueError(
                    f"The evidence is unknown: the density of {rv.name!r} is not known to integrate to one. "
                    "For a covariance, use `pml.InverseWishart`."
                )


def ordered_by_factories(model: Any) -> set[str]:
    """Return the names of the variables with exchangeable priors that a model in `pml.models` constrains to ascend.

    The constraint prevents label switching. The k entries have independent, identical priors, so the normalised density
    of the ordered variable is k! times the product of those priors.
    """
    calls = (*factory_calls(model), *copied_calls(model))
    return {call.name_for(call.exchangeable) for call in calls if call.exchangeable}


def require_whole_supports(structure: Structure) -> None:
    """Raise a ValueError if a variable's transform may truncate its prior, which would then not integrate to one."""
    model = structure.model
    for rv in model.free_RVs:
        if rv.name not in ordered_by_factories(model) and narrows_support(structure.translator, model, rv):
            raise ValueError(
                f"The evidence is unknown: the transform of {rv.name!r} may cut off a part of its prior, which "
                f"then does not integrate to one. Leave the default transform. {_STATE_BOUNDS}"
            )
