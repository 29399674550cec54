"""How PyMC builds its distributions, as far as forecasts must take them apart and rebuild them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor.random.op import RandomVariable


def distribution_arguments(dist: Any) -> list[tuple[Any, int]]:
    """The parameters and component distributions of `dist`, each with the rank of one instance."""
    node, op = dist.owner, dist.owner.op
    if isinstance(op, TruncatedRV):
        *inputs, lower, upper = node.inputs
        return [(op.base_rv_op.make_node(*inputs).default_output(), 0), (lower, 0), (upper, 0)]
    if isinstance(op, CustomSymbolicDistRV) or op.ndims_params is None:
        raise NotImplementedError(f"{type(op).__name__} does not show how it depends on its parameters")
    return list(zip(op.dist_params(node), op.ndims_params, strict=True))


def rebuild_distribution(op: Any, arguments: list[Any], size: tuple[int, ...]) -> Any:
    """A distribution of the same family, from arguments like those of `distribution_arguments`."""
    if isinstance(op, RandomVariable):
        return op.make_node(pytensor.shared(np.random.default_rng()), size, *arguments).default_output()
    if isinstance(op, TruncatedRV):
        return pm.Truncated.rv_op(*arguments, size=size, max_n_steps=op.max_n_steps)
    return op.rebuild_rv(*arguments, size=size)


def imputed_parameter(parameter: Any) -> Any:
    """A parameter of `y_unobserved` as it was before PyMC picked the missing entries from it."""
    while type(parameter.owner.op).__name__ == "DimShuffle":
        parameter = parameter.owner.inputs[0]
    if "Subtensor" not in type(parameter.owner.op).__name__:
        raise NotImplementedError("its parameters cannot be told from those of its missing entries")
    return parameter.owner.inputs[0]
