"""Takes a plain `.dist()` apart into its family and numbers, and puts it together again from a list of families."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymc_latent._compat import is_random
from pymc_latent.distributions.improper import LogFlat
from pymc_latent.distributions.wishart import InverseWishart, Wishart

_PYMCS = """
    AsymmetricLaplace Bernoulli Beta BetaBinomial Binomial Categorical Cauchy Dirichlet DiscreteUniform ExGaussian
    Exponential Flat Gamma Geometric Gumbel HalfCauchy HalfFlat HalfNormal HalfStudentT InverseGamma Kumaraswamy Laplace
    Logistic LogitNormal LogNormal MatrixNormal Moyal MvNormal MvStudentT NegativeBinomial Normal Pareto Poisson Rice
    SkewNormal SkewStudentT StudentT Triangular TruncatedNormal Uniform VonMises Wald Weibull
"""
_FAMILIES: dict[str, Any] = {name: getattr(pm, name) for name in _PYMCS.split()}
_FAMILIES |= {family.__name__: family for family in (LogFlat, InverseWishart, Wishart)}
_TRUNCATED = "Truncated"


class Unstorable(Exception):
    """An argument cannot be stored as data. The message says what it is, as in "a function"."""


@dataclass(frozen=True, eq=False)
class PlainPrior:
    """A distribution with numbers as its parameters, which are in the order of its PyTensor operation.

    The parameters of a truncated distribution are another `PlainPrior` and the two limits.
    """

    family: str
    parameters: list[Any]
    size: Any

    @staticmethod
    def of(dist: Any) -> "PlainPrior":
        """Take a `.dist()` apart. Raise `Unstorable` unless its family is listed and its parameters are numbers."""
        op, node = dist.owner.op, dist.owner
        if dist.name is not None:
            raise Unstorable("a variable of the model")
        if type(op) is pm.Truncated.rv_type:
            *inputs, lower, upper = node.inputs
            base = PlainPrior.of(op.base_rv_op.make_node(*inputs).default_output())
            return PlainPrior(_TRUNCATED, [base, numbers_of(lower), numbers_of(upper)], None)
        for name, family in _FAMILIES.items():
            if type(op) is getattr(family, "rv_type", None):
                return PlainPrior(name, [*map(numbers_of, op.dist_params(node))], numbers_of(op.size_param(node)))
        raise Unstorable(f"a prior of a family that is not stored ({op.name or type(op).__name__})")

    def dist(self) -> Any:
        """Return the distribution as a `.dist()`."""
        if self.family == _TRUNCATED:
            base, *limits = self.parameters
            lower, upper = (None if np.isinf(limit).all() else limit for limit in limits)
            return pm.Truncated.dist(base, lower, upper)
        if self.family not in _FAMILIES:
            raise ValueError(f"{self.family!r} is not a distribution that a result may name")
        parameters = [pt.constant(value, dtype=value.dtype.name) for value in self.parameters]
        size = None if self.size is None else tuple(self.size.tolist())
        # The base class's `dist` takes the operation's own parameters, whereas each family's takes the user's.
        return pm.Distribution.dist.__func__(_FAMILIES[self.family], parameters, size=size)


def numbers_of(tensor: Any) -> Any:
    """Return the value of an expression of constants, without compiling. Raise `Unstorable` for any other."""
    if isinstance(tensor, Constant):
        return None if tensor.data is None else np.asarray(tensor.data)
    if tensor.owner is None or is_random(tensor):
        raise Unstorable("an expression")
    node = tensor.owner
    outputs: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, [numbers_of(each) for each in node.inputs], outputs)
    except NotImplementedError:
        raise Unstorable("an expression") from None
    (value,) = outputs[tensor.index]
    return np.asarray(value, dtype=tensor.dtype)
