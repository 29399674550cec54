"""Full conditionals of any family, which PyMC draws and evaluates in Python."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from scipy import stats

from pymc_latent._compat import REWRITING_PYTHON, is_random
from pymc_latent.blocks.conditionals.families import FullConditional, LogDensity
from pymc_latent.graph.actions import Action
from pymc_latent.graph.errors import Unreadable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.graph.perform import PythonOperation, is_real
from pymc_latent.graph.translate import Translator
from pymc_latent.kernels.moves.audit_samples import AuditSamples
from pymc_latent.terms.auxiliary import DrawFormula
from pymc_latent.terms.families import family_name
from pymc_latent.terms.term import Declined

_SEED_SIZE = 2  # normal draws of the chain, whose bits seed one draw of PyMC's
# The draws that are ranked, and the largest share of them that may be tied. Within these limits, two independent
# entries get the same ranks with a probability under 1e-24.
_RANKED_DRAWS, _MOST_TIED = 256, 0.8
_MOST_RANKED = 4096  # entries
_FAR, _HALVINGS = 1e6, 45  # the reach of the search for an end of the support, relative to a value, and its steps


class PyMCDraws:
    """A sampler for any PyMC distribution `dist` whose parameters depend on the model's variables.

    This library evaluates the parameters, and PyMC's own random function makes the draw.
    """

    def __init__(self, translator: Translator, dist: Any, shape: tuple[int, ...]) -> None:
        self._graph, self._shape, self._is_discrete = translator.graph, shape, "float" not in dist.dtype
        parameters = dict(_parameters(translator, dist))
        self._parameters = [self._graph(value) for value in parameters.values()]
        self._inputs = [parameter.type() for parameter in parameters]
        streams = {v: v.type() for v in ancestors([dist], blockers=parameters) if not v.owner and _is_stream(v)}
        dist = clone_replace(dist, dict(zip(parameters, self._inputs, strict=True)) | streams)
        self._streams, self._dist, self._value = len(streams), dist, dist.type()
        self._draw = _function([*streams.values(), *self._inputs], dist)

    @property
    def nodes(self) -> Expr:
        return self._graph.join(self._parameters)

    def _arguments(self, flat: Floats) -> list[Any]:
        """Split a flat vector of the distribution's parameters into arrays of the shapes and dtypes PyMC expects."""
        parts = np.split(flat, np.cumsum([parameter.size for parameter in self._parameters], dtype=int))
        triples = zip(parts, self._parameters, self._inputs, strict=False)
        return [part.reshape(parameter.shape).astype(v.dtype) for part, parameter, v in triples]

    def _sample(self, arguments: list[Floats]) -> list[Floats]:
        seed, flat = arguments
        rngs = [np.random.default_rng([k, *seed.view(np.uint32)]) for k in range(self._streams)]
        value = self._draw(*rngs, *self._arguments(flat))
        if np.shape(value) != self._shape:
            raise wrong_shape(np.shape(value), self._shape)
        if not np.isfinite(value).all():
            raise ValueError(
                "The conditional gave a value that is not finite. If this is the first sweep, it may not be defined at "
                "the other variables' starting values, such as 1 / 0: give others in `initvals`."
            )
        return [value]

    def at(self, state: State, rng: np.random.Generator) -> Floats:
        """Return one draw, given the other variables' values in `state`."""
        return self._sample([rng.normal(size=_SEED_SIZE), state.evaluate(self.nodes)])[0]


class PyMCConditional(PyMCDraws, FullConditional):
    """A full conditional of a family with no compiled sampler, which PyMC draws from and evaluates in Python.

    Each draw is seeded from the chain's random stream, so that runs are reproducible.
    """

    underflows = True

    def __init__(self, translator: Translator, dist: Any, shape: tuple[int, ...]) -> None:
        super().__init__(translator, dist, shape)
        self.words = f"{family_name(dist) if is_random(dist) else 'a transformed distribution'}, drawn through PyMC"
        self._log_density = _function([self._value, *self._inputs], _log_density_graph(self._dist, self._value))

    def draw(self, leaves: Expr, audit_samples: AuditSamples) -> list[Action]:
        graph, nodes = self._graph, self.nodes
        seed = graph.leaves(np.zeros(_SEED_SIZE))
        frame = PythonOperation(
            name=self.words,
            why="has no compiled form",
            function=self._sample,
            arguments=[np.zeros(seed.size), np.zeros(nodes.size)],
            varying=[0, 1],
            shapes=[self._shape],
            inputs=np.zeros(seed.size + nodes.size),
            outputs=np.zeros(leaves.size),
        )
        actions = DrawFormula.from_normals(graph.call(frame, graph.join([seed, nodes]), leaves.size), seed).draw(leaves)
        # The seed is used up, so the draw is not among the values that a chain computes before its first sweep.
        actions[-1].writes = graph.join([leaves, seed])
        return actions

    def log_density(self, state: State) -> LogDensity:
        arguments = self._arguments(state.evaluate(self.nodes))

        def log_density(x: Floats) -> Floats:
            try:
                return np.ravel(self._log_density(x.reshape(self._shape).astype(self._value.dtype), *arguments))
            except Exception:  # as a factorisation may raise off the support
                return np.array([np.nan])

        return log_density

    def shares_noise(self, state: State, rng: np.random.Generator) -> bool:
        """Return whether draws reuse one random number for entries that the log-density treats as independent.

        For example, PyMC derives a density of independent entries for `means + pm.Normal.dist()`, but draws one normal
        for them all. The test looks for two entries with a rank correlation of 1 or -1 over repeated draws.
        """
        parameters, size = state.evaluate(self.nodes), math.prod(self._shape)
        draws = (self._sample([rng.normal(size=_SEED_SIZE), parameters])[0].ravel() for _ in range(_RANKED_DRAWS))
        if (terms := self.log_density(state)(next(draws)).size) == 1 or size % terms:
            return False
        entries = np.arange(0, size, size // terms)[:_MOST_RANKED]  # one from each term of the log-density
        ranks = stats.rankdata([x[entries] for x in draws], axis=0)
        ranks = ranks[:, stats.mode(ranks).count < _MOST_TIED * len(ranks)]
        both = np.c_[ranks, len(ranks) + 1 - ranks]
        return np.unique(both, axis=1).shape[1] < both.shape[1]

    def support(self, state: State, inside: Floats) -> tuple[Floats, Floats] | None:
        """Return the lower and upper limits of each entry's support, or None if the entries are not independent.

        The limits are found by bisection from `inside`, a value within the support.
        """
        log_density, ends = self.log_density(state), []
        if log_density(inside).size != inside.size:
            return None
        for side in (-1, 1):
            near, far = inside, inside + side * _FAR * (abs(inside) + 1)
            is_open = np.isfinite(log_density(far))
            for _ in range(0 if is_open.all() else _HALVINGS):
                middle = np.round((near + far) / 2) if self._is_discrete else (near + far) / 2
                is_inside = np.isfinite(log_density(middle))
                near, far = np.where(is_inside, middle, near), np.where(is_inside, far, middle)
            ends.append(np.where(is_open, side * np.inf, near))
        return ends[0], ends[1]


def wrong_shape(given: tuple[int, ...], wanted: tuple[int, ...]) -> Declined:
    return Declined(f"it has the shape {wanted}, and the conditional has the shape {given}")


def _is_stream(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _function(inputs: list[Any], output: Any) -> Any:
    return pytensor.function(inputs, output, REWRITING_PYTHON, on_unused_input="ignore")


def _parameters(translator: Translator, dist: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the largest subgraphs of a PyMC distribution's parameters that this library can evaluate itself.

    Each is a pair: the PyTensor variable, and its translation into one of our expressions or a constant array.
    """
    pending, seen = list(dist.owner.inputs), set()
    while pending:
        if (variable := pending.pop()) in seen or isinstance(variable, Constant):
            continue
        seen.add(variable)
        try:
            if is_real(variable):
                yield variable, translator(variable)
                continue
        except Unreadable:
            pass
        if variable.owner:
            pending += variable.owner.inputs
        elif not isinstance(variable, SharedVariable):
            raise Declined(f"the conditional depends on '{variable}', which is not a variable or data of the model")


def _log_density_graph(dist: Any, value: Any) -> Any:
    """Return the PyTensor graph of `pm.logp(dist, value)`.

    Raises `Declined` if PyMC cannot derive the log-density, or if a random variable remains in it.
    """
    try:
        log_density = pm.logp(dist, value, warn_rvs=False)
    except (NotImplementedError, RuntimeError):
        raise Declined("PyMC knows no log-density of the conditional, so it cannot be checked") from None
    shapes = [v for v in ancestors([log_density]) if v.owner and type(v.owner.op) in (Shape, Shape_i)]
    if fresh := [v for v in ancestors([log_density], blockers=shapes) if is_random(v)]:
        raise Declined(
            f"a parameter of the conditional holds a {family_name(fresh[0])} `.dist()`, which is a new random "
            "variable. Use the model's own variables"
        )
    return log_density
