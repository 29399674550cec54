"""A compiled interpreter for the elementary operations, such as + and exp, in a model's log-density.

The operation is chosen at run time by its code in `TABLE`, the list of supported operations. It can be applied to
scalars, to arrays, or to nodes of the model's expression graph.
"""

from pymc_latent.kernels.expression.operations import TABLE
from pymc_latent.kernels.runtime.dispatch import on_arrays, on_nodes, on_scalars

_CASES = {code: operation.value for code, operation in enumerate(TABLE) if operation.value is not None}
apply, apply_along, apply_to_nodes = on_scalars(_CASES), on_arrays(_CASES), on_nodes(_CASES)
