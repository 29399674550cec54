"""Detect constraints that a model imposes outside its distributions, through a transform or a `pm.Potential`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pymc.distributions.transforms import LogExpM1, log
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import LogicalComparison

from pymc_latent._compat import default_transform
from pymc_latent.graph.translate import Translator
from pymc_latent.reading.variables import read_variable


def narrows_support(translator: Translator, model: Any, rv: Any) -> bool:
    """Return whether the PyMC transform of `rv` may exclude values that its distribution allows.

    The `ordered` transform does so, for example. Such a transform truncates the prior without renormalising it.
    """
    transform, default = model.rvs_to_transforms.get(rv), default_transform(rv)
    if transform is None:
        return False
    transform = log if type(transform) is LogExpM1 else transform  # both have the positive numbers as their range
    declared, whole = (read_variable(translator, rv, each) for each in (transform, default))
    if declared.foreign and type(transform) is not type(default):
        return True
    return not (
        np.array_equal(declared.lower.ids, whole.lower.ids) and np.array_equal(declared.upper.ids, whole.upper.ids)
    )


def is_constraint(model: Any, potential: Any) -> bool:
    """Return whether a `pm.Potential` is a hard constraint, such as `switch(x > 0, 0, -inf)`.

    It counts as one if it depends on the model's random variables only through comparisons.
    """
    graph = ancestors([potential], blockers=model.basic_RVs)
    comparisons = [v for v in graph if v.owner and isinstance(getattr(v.owner.op, "scalar_op", 0), LogicalComparison)]
    return set(model.basic_RVs).isdisjoint(ancestors([potential], blockers=[*comparisons, *model.basic_RVs]))


def variables_in(model: Any, tensors: Iterable[Any]) -> list[Any]:
    """Return the model's random variables on which `tensors` depend directly, in the model's order."""
    read = set(ancestors(list(tensors), blockers=model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in read]
