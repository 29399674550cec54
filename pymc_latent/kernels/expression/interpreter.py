"""Compiled functions that apply an operation of `TABLE`, chosen at run time, to scalars, arrays or graph nodes."""

from pymc_latent.kernels.expression.operations import TABLE
from pymc_latent.kernels.runtime.dispatch import on_arrays, on_nodes, on_scalars

_CASES = {code: operation.value for code, operation in enumerate(TABLE) if operation.value is not None}
apply, apply_along, apply_to_nodes = on_scalars(_CASES), on_arrays(_CASES), on_nodes(_CASES)
