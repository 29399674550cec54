"""Refuses a model whose density is not known to integrate to one."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import default_transform, is_random
from pymc_latent.models._scope import factory_calls
from pymc_latent.reading.model import Structure
from pymc_latent.reading.processes import PROCESSES
from pymc_latent.reading.variables import read_variable
from pymc_latent.terms.families import Family, family, family_name
from pymc_latent.terms.term import Variable

_IMPROPER = (Family.FLAT, Family.HALF_FLAT, Family.LOG_FLAT)


def is_missing_lag(rv: Any) -> bool:
    """A factory's missing value that is also a regressor. It is flat, and its equation is another term."""
    return family(rv) is Family.GAP


def require_normalised(model: Any) -> None:
    if model.potentials:
        raise ValueError(
            f"The evidence is unknown: the potential {model.potentials[0].name!r} multiplies the model by a "
            "factor whose normalising constant is not known. Write it as a distribution, such as "
            "`pm.Truncated`, or as an observed variable."
        )
    for rv in (rv for rv in model.free_RVs if not is_missing_lag(rv)):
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
    """The variables whose k independent, identical priors are confined to one order, and so multiplied by k!."""
    return {call.name_for(name) for call in factory_calls(model) if (name := call.options.get("exchangeable"))}


def require_whole_supports(structure: Structure) -> None:
    for variable in structure.variables:
        if variable.name not in ordered_by_factories(structure.model) and _is_truncated(
            structure, variable, structure.model.rvs_to_transforms[variable.rv]
        ):
            raise ValueError(
                f"The evidence is unknown: the transform of {variable.name!r} may cut off a part of its "
                "prior, which then does not integrate to one. Leave the default transform, and state any "
                "bounds with `pm.Truncated`."
            )


def _is_truncated(structure: Structure, variable: Variable, transform: Any) -> bool:
    default = default_transform(variable.rv)
    if transform is None:
        return False
    if variable.foreign:
        return type(transform) is not type(default)
    whole = read_variable(structure.translator, variable.rv, default)
    return not (
        np.array_equal(whole.lower.ids, variable.lower.ids) and np.array_equal(whole.upper.ids, variable.upper.ids)
    )
