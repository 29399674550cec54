"""Refuses a model whose density is not known to integrate to one."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import default_transform
from pymc_latent._compat_models import is_random
from pymc_latent.models._lags import FlatRV as MissingLag
from pymc_latent.structure.factors import family
from pymc_latent.structure.gaussian_block import transition_of
from pymc_latent.structure.model import Structure
from pymc_latent.structure.terms import Variable
from pymc_latent.structure.variables import read_variable

_IMPROPER = ("FlatRV", "HalfFlatRV", "LogFlatRV")


def is_missing_lag(variable: Variable) -> bool:
    """A factory's missing value that is also a regressor. It is flat, and its equation is another term."""
    return isinstance(variable.rv.owner.op, MissingLag)


def require_normalised(structure: Structure) -> None:
    model = structure.model
    if model.potentials:
        raise ValueError(
            f"The evidence is unknown: the potential {model.potentials[0].name!r} multiplies the model by a "
            "factor whose normalising constant is not known. Write it as a distribution, such as "
            "`pm.Truncated`, or as an observed variable."
        )
    for variable in structure.variables:
        if is_missing_lag(variable):
            continue
        if (flat := _improper_part(structure, variable)) is not None:
            raise ValueError(
                f"The evidence does not exist: {variable.name!r} has {flat}, whose arbitrary height would "
                "multiply it. Give it a proper prior."
            )
        if "LKJ" in family(variable.rv) or "ICAR" in family(variable.rv):
            raise ValueError(
                f"The evidence is unknown: PyMC does not promise the normalising constant of the prior of "
                f"{variable.name!r}. For a covariance, use `pml.InverseWishart`."
            )
        if _is_truncated(structure, variable, model.rvs_to_transforms[variable.rv]):
            raise ValueError(
                f"The evidence is unknown: the transform of {variable.name!r} may cut off a part of its "
                "prior, which then does not integrate to one. Leave the default transform, and state any "
                "bounds with `pm.Truncated`."
            )


def _improper_part(structure: Structure, variable: Variable) -> str | None:
    others = [rv for rv in structure.model.basic_RVs if rv is not variable.rv]
    path = transition_of(structure, variable)
    for dist in ancestors([variable.rv], blockers=others):
        if dist not in others and is_random(dist) and family(dist) in _IMPROPER:
            part = "prior" if dist is variable.rv or path is None else "start"
            return f"the improper {part} {family(dist).removesuffix('RV')}"
    if path and len(structure.own_terms(variable)) == 1 and np.isinf(path.noise.value).any():
        return "an improper start"
    return None


def _is_truncated(structure: Structure, variable: Variable, transform: Any) -> bool:
    default = default_transform(variable.rv)
    if transform is None:
        return False
    if variable.foreign:
        return type(transform) is not type(default)
    whole = read_variable(structure.translator, variable.rv, default)
    return not (
        np.array_equal(whole.lower.ids, variable.lower.ids)
        and np.array_equal(whole.upper.ids, variable.upper.ids)
    )
