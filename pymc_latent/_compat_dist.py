"""Differences between PyMC 5 and 6, and private names, that the distributions need."""

from typing import Any

from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob

from pymc_latent._compat import PYMC6

register_logp = _logprob.register
register_support_point = _support_point.register
register_default_transform = _default_transform.register


class PortableOp:
    """Lets an operation state `output_shapes` and `pullback` once, for PyTensor 2 and 3."""

    output_shapes: Any
    pullback: Any

    def infer_shape(self, *arguments: Any) -> Any:
        return self.output_shapes(*arguments[-1])

    if not PYMC6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)
