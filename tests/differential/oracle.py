"""PyMC's own answers, with its rewrites but with nothing compiled."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from tests.differential.precise import evaluate_precisely

_WIDEST = 30


@node_rewriter([pt.add, pt.mul])
def _split_wide(fgraph, node):
    """The Python linker cannot take more operands than NumPy does."""
    if len(node.inputs) > _WIDEST:
        return [node.op(node.op(*node.inputs[:_WIDEST]), *node.inputs[_WIDEST:])]


_FOR_SPEED_ONLY = ["fusion", "inplace", "BlasOpt", "cxx_only"]
MODE = Mode("py", RewriteDatabaseQuery(["fast_run"], exclude=_FOR_SPEED_ONLY)).register((in2out(_split_wide), 101))


def without_compilers():
    """A context in which PyTensor builds no C or Numba code, whoever asks it for a function."""
    return pytensor.config.change_flags(cxx="", mode=MODE, on_opt_error="ignore", traceback__limit=0)


class Answer(NamedTuple):
    terms: np.ndarray  # of the log-density, without Jacobians
    values: dict  # of the free variables, untransformed, and of the Deterministics
    out_of_digits: bool

    @property
    def density(self):
        return self.terms.sum()


class Oracle:
    """A `point` is one of PyMC's: it holds the transformed values."""

    def __init__(self, model):
        self.model, self.start = model, model.initial_point(0)
        self._named = [*model.free_RVs, *model.deterministics]
        outputs = [*model.replace_rvs_by_values(self._named), *model.logp(jacobian=False, sum=False)]
        self._function = model.compile_fn(
            outputs, inputs=model.value_vars, mode=MODE, point_fn=False, on_unused_input="ignore"
        )

    def __call__(self, point):
        return self._answer(self._function(*self._arguments(point)))

    def precisely(self, point):
        return self._answer(*evaluate_precisely(self._function, self._arguments(point)))

    def transformed(self, values):
        """The point with these values. An entry is NaN where its value is outside the range of its transform."""
        arguments = [np.asarray(values[rv.name], rv.dtype) for rv in self.model.free_RVs]
        names = [self.model.rvs_to_values[rv].name for rv in self.model.free_RVs]
        return dict(zip(names, self._forward(*arguments), strict=True))

    @cached_property
    def _forward(self):
        rvs, transforms = self.model.free_RVs, self.model.rvs_to_transforms
        outputs = [rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs) for rv in rvs]
        return pytensor.function(rvs, outputs, mode=Mode("py", None), on_unused_input="ignore", accept_inplace=True)

    def _arguments(self, point):
        return [np.asarray(point[value.name], value.dtype) for value in self.model.value_vars]

    def _answer(self, outputs, out_of_digits=False):
        values = {variable.name: np.array(output) for variable, output in zip(self._named, outputs, strict=False)}
        terms = np.concatenate([np.ravel(term) for term in outputs[len(self._named) :]], dtype=float)
        return Answer(terms, values, out_of_digits)
