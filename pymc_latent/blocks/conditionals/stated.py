"""Reads a full conditional that the user states as a PyMC distribution."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_latent.blocks.block import Block
from pymc_latent.blocks.conditionals.families import (
    CategoricalConditional,
    DirichletConditional,
    FullConditional,
    GammaConditional,
    NormalConditional,
    VectorNormalConditional,
)
from pymc_latent.blocks.conditionals.through_pymc import PyMCConditional, wrong_shape
from pymc_latent.graph import stable
from pymc_latent.graph.actions import Action, copy
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.perform import is_real
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.reading.model import Structure
from pymc_latent.reading.multivariate import VectorNormal
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader
from pymc_latent.terms.term import Centring, Declined, Variable, Vectors


def _columns(*parts: Expr) -> Expr:
    return Expr(parts[0].graph, np.column_stack([part.ids for part in parts]))


def _normal(r: Reader) -> FullConditional:
    mean, sd, *limits = r.parameters()
    return NormalConditional(mean, sd, *limits or (r.spread(r.graph(end)) for end in (-np.inf, np.inf)))


def _vector_normal(r: Reader) -> FullConditional:
    normal = VectorNormal.of(r)
    means = Vectors.of(normal.mean.broadcast(r.whole.shape), normal.matrix, normal.is_precision)
    return VectorNormalConditional(means.residual, means.matrix, means.is_precision)


def _gamma(r: Reader) -> FullConditional:
    *shape, scale = r.parameters()
    inverse = family(r.dist) is Family.INVERSE_GAMMA
    return GammaConditional(shape[0] if shape else r.spread(r.graph(1.0)), scale if inverse else 1 / scale, inverse)


def _bernoulli(r: Reader) -> FullConditional:
    (p,) = r.parameters()
    return CategoricalConditional(stable.log(_columns(stable.subtract(r.graph(1.0), p), p)))


COMPILED: dict[Family, Callable[[Reader], FullConditional]] = {
    **dict.fromkeys((Family.NORMAL, Family.TRUNCATED_NORMAL), _normal),
    Family.MV_NORMAL: _vector_normal,
    **dict.fromkeys((Family.GAMMA, Family.INVERSE_GAMMA, Family.EXPONENTIAL), _gamma),
    Family.BETA: lambda r: DirichletConditional(_columns(*r.parameters()), is_beta=True),
    Family.DIRICHLET: lambda r: DirichletConditional(r.by_category(r.whole.shape[:-1])),
    Family.BERNOULLI: _bernoulli,
    Family.CATEGORICAL: lambda r: CategoricalConditional(stable.log(r.by_category(r.whole.shape))),
}


class StatedBlock(Block):
    """A Gibbs block of one variable, whose full conditional `dist` the user has written as a PyMC distribution.

    `dist` conditions on the other variables as the model declares them. The model may declare a time series by its
    innovations while the sampler stores its states. The draw then holds the innovations fixed, and the states are
    recomputed after it.
    """

    def __init__(self, structure: Structure, variable: Variable, dist: Any) -> None:
        if variable in structure.constrained:
            raise Declined(f"'{structure.constrained[variable][0].name}' has singular noise, which holds it fixed")
        if ("float" in dist.dtype) != ("float" in variable.rv.dtype):
            kinds = ("discrete", "continuous") if "float" in dist.dtype else ("continuous", "discrete")
            raise Declined("it is {}, and the conditional is {}".format(*kinds))
        super().__init__(structure, [variable], list(structure.missing.values()))
        data = (v for v in ancestors([dist, *structure.model.basic_RVs]) if is_real(v) and not v.owner)
        self.has_float32_data = any(v.dtype == "float32" and not all(v.type.broadcastable) for v in data)
        self._paths = _paths_that_follow(structure, variable)
        leaves = variable.centring.source if variable.centring else variable.leaves
        self.leaves = leaves.ravel()
        try:
            self.conditional = _read(self._translator(), dist, leaves)
        except Declined:
            raise
        except (ValueError, IndexError, AssertionError) as error:
            cause, advice = str(error).strip().splitlines()[0], "Check that the `.dist()` in it has the `shape=` of"
            raise Declined(f"the conditional cannot be computed: {cause}. {advice} '{variable.name}'") from None
        # The variable may cancel, as in a partial residual, so whether the conditional depends on it is left to a test.
        self.mentions_itself = bool(structure.graph.descendants(self.leaves)[self.conditional.nodes.ids].any())

    def _translator(self) -> Translator:
        structure = self.structure
        if not self._paths:
            return structure.translator.given({})
        givens = {rv: structure.translator(rv) for rv in structure.model.basic_RVs} | structure.changing
        return Translator(structure.graph, givens | {v.rv: centring.source for v, centring in self._paths.items()})

    def draw(self, audit_samples: AuditSamples, relaxation: float = 0.0) -> list[Action]:
        """Return the routines that draw the variable. A positive `relaxation` overrelaxes a normal or gamma draw."""
        conditional = self.conditional.overrelaxed(self.leaves, relaxation) if relaxation else self.conditional
        hold = [copy(centring.shocks, centring.source) for centring in self._paths.values()]
        follow = [copy(centring.states, path.leaves) for path, centring in self._paths.items()]
        return [*hold, *conditional.draw(self.leaves, audit_samples), *follow]

    def hold(self, state: State) -> None:
        """Save in `state` the innovations of non-centred time series, so that they stay fixed when the variable is set.

        The sampler stores such a series by its states, which `place` recomputes from the saved innovations.
        """
        for centring in self._paths.values():
            state[centring.source] = state.evaluate(centring.shocks)

    def place(self, state: State, x: Floats) -> None:
        """Set the block's variable to x in `state`, and recompute the non-centred time series that depend on it."""
        state[self.leaves] = x
        for path, centring in self._paths.items():
            state[path.leaves] = state.evaluate(centring.states)

    def checked_subsets(self) -> list[list[Variable]]:
        return []  # `Verification` makes a more thorough check


def _paths_that_follow(structure: Structure, variable: Variable) -> dict[Variable, Centring]:
    """Return the non-centred time series whose states change if `variable` changes and their innovations do not.

    Each is mapped to the transformation between its innovations and its states.
    """
    found: dict[Variable, Centring] = {}
    while True:
        moving = structure.graph.descendants(structure.leaves([variable, *found]))
        paths = {path: centring for path, centring in structure.centred.items() if moving[centring.shocks.ids].any()}
        if len(paths) == len(found):
            return paths
        found = paths


def _read(translator: Translator, dist: Any, leaves: Expr) -> FullConditional:
    if read := COMPILED.get(family(dist)):
        with contextlib.suppress(Unreadable):
            if (shape := translator.shape(dist)) != leaves.shape:
                raise wrong_shape(shape, leaves.shape)
            return read(Reader({}, translator, dist, dist, leaves))
    return PyMCConditional(translator, dist, leaves.shape)
