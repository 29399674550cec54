"""A whole model, read into variables and terms."""

import copy
import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_latent._compat import starting_expressions, starting_values, untransformed_log_densities
from pymc_latent.structure.density import Density
from pymc_latent.structure.evaluate import State
from pymc_latent.structure.factors import Reader, bounded_prior, family, first_position, predictive
from pymc_latent.structure.graph import Expr, Graph, Mask
from pymc_latent.structure.perform import Unreadable
from pymc_latent.structure.processes import PROCESSES
from pymc_latent.structure.refusals import refuse_invalid_data, refuse_switching_rank
from pymc_latent.structure.terms import Missing, Term, Variable
from pymc_latent.structure.translate import Translator
from pymc_latent.structure.variables import is_covariance, jitter, read_variable

_IN_USE: "weakref.WeakValueDictionary[int, Structure]" = weakref.WeakValueDictionary()


def find_model(model: Any) -> Any:
    """The given model, or the enclosing one."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError("There is no model. Pass one as `model=`, or make this call inside `with model:`.")
    return model


def read_model(model: Any, reloadable: Sequence[Any] = ()) -> "Structure":
    """The structure of a model with its current data. Steps that are alive together share one."""
    structure = _IN_USE.get(id(model))
    if reloadable or structure is None or not structure.is_current(thorough=True):
        structure = _IN_USE[id(model)] = Structure(model, reloadable)
    return structure


def _declarations(model: Any) -> list[Any]:
    variables = [*model.basic_RVs, *model.potentials, *model.deterministics]
    return [*map(id, variables), *map(id, [*model.rvs_to_transforms.values(), *model.rvs_to_initial_values.values()])]


class Structure:
    """The variables and terms of a model, over one scalar graph whose leaves start at a generic point.

    The data of the observed variables in `reloadable` are leaves too, and not constants.
    """

    def __init__(self, model: Any, reloadable: Sequence[Any] = ()) -> None:
        self.model, self.graph = model, Graph()
        self._declarations = _declarations(model)
        observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        inputs = ancestors([*model.basic_RVs, *model.potentials, *model.deterministics, *observations])
        shared = [v for v in inputs if isinstance(v, SharedVariable) and hasattr(v.type, "dtype")]
        self._data = [(v, v.container.storage[0], v.get_value()) for v in shared]
        self.start = self._start()
        givens: dict[Any, Any] = {rv: self.graph.leaves(self.start[rv.name]) for rv in model.free_RVs}
        givens |= {rv: self._observed(rv) for rv in model.observed_RVs}
        self._reloadable = {rv: self.graph.leaves(givens[rv]) for rv in reloadable}
        givens |= self._reloadable
        self.translator = Translator(self.graph, givens)
        self.variables = [read_variable(self.translator, rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        state = State(self.graph)
        self.disperse(state, self.variables, np.random.default_rng(0), 0.1)
        self.graph.nodes.value[: len(self.graph)] = state.memory
        self._logps, self._inputs = untransformed_log_densities(model)
        self._densities = Translator(self.graph, {value: givens[rv] for rv, value in self._inputs.items()})
        self.terms: list[Term] = []
        self.missing: dict[Variable, Missing] = {}
        self.prepared: dict[frozenset[Variable], Any] = {}  # blocks that assignment hands to their steps
        self._dependants: dict[Variable, list[Term]] = {}
        self._read_terms()
        for term in self.terms:
            refuse_invalid_data(self, term)
            refuse_switching_rank(self, term)

    def is_current(self, thorough: bool = False) -> bool:
        """Whether the data are still those that were read. The quick test sees `pm.set_data`."""
        if not all(v.container.storage[0] is held for v, held, _ in self._data):
            return False
        return not thorough or (
            self._declarations == _declarations(self.model)
            and all(np.array_equal(held, read, equal_nan=True) for _, held, read in self._data)
        )

    def reload_observations(self) -> None:
        """Give new states the current data of the reloadable variables, whose shapes must be as before."""
        for rv, leaves in self._reloadable.items():
            self.graph.nodes.value[leaves.ids] = self._observed(rv)

    def restricted(self, terms: list[Term]) -> "Structure":
        """A view in which blocks see these terms alone."""
        view = copy.copy(self)
        view.terms, view.prepared, view._dependants = terms, {}, {}
        for cached in ("density", "total", "constrained"):
            vars(view).pop(cached, None)
        return view

    def variable(self, name: str) -> Variable:
        return next(variable for variable in self.variables if variable.name == name)

    def leaves(self, variables: Iterable[Variable]) -> Expr:
        return self.graph.join(variable.leaves for variable in variables)

    def own_terms(self, variable: Variable) -> list[Term]:
        return [term for term in self.terms if term.source is variable.rv]

    def touched(self, moving: Mask) -> list[Term]:
        """The terms that depend on the marked nodes."""
        return [term for term in self.terms if moving[term.density.nodes.ids].any()]

    def dependants(self, variable: Variable) -> list[Term]:
        if variable not in self._dependants:
            self._dependants[variable] = self.touched(self.graph.descendants(variable.leaves))
        return self._dependants[variable]

    @cached_property
    def density(self) -> Density:
        """The joint density, with missing data integrated out."""
        return Density.of(self.graph, *(term.density for term in self.terms))

    @cached_property
    def total(self) -> Expr:
        return self.density.total()

    @cached_property
    def typical(self) -> State:
        """The generic point, with scales raised until misfit no longer drowns the rest of the log-density."""
        state = State(self.graph)
        best = state.evaluate(self.total)
        for variable in self.variables:
            positive = (variable.lower.value == 0).all() and (variable.upper.value == np.inf).all()
            while positive and best < -10 * self.density.nodes.size:
                trial = state.copy()
                trial[variable.leaves] = 100 * state[variable.leaves]
                if not (value := trial.evaluate(self.total)) > best:
                    break
                state, best = trial, value
        return state

    @cached_property
    def _ancestors(self) -> dict[Any, set[Any]]:
        return {source: set(ancestors([logp])) for source, logp in self._logps.items()}

    def entered_by(self, variables: Iterable[Variable]) -> dict[Any, Any]:
        """PyMC's log-density of each variable and potential that, by PyMC's own graph, these enter."""
        inputs = {self._inputs[variable.rv] for variable in variables}
        return {k: logp for k, logp in self._logps.items() if not inputs.isdisjoint(self._ancestors[k])}

    def pymc_evaluator(self, state: State) -> Translator:
        """Evaluates PyMC's log-densities at a state, by PyTensor's own operations."""
        values = {self._inputs[v.rv]: state[v.leaves].astype(v.rv.dtype) for v in self.variables}
        return Translator(self.graph, values)

    @cached_property
    def constrained(self) -> dict[Variable, list[Term]]:
        """Variables that take part in an identity, with the terms that impose one."""
        found: dict[Variable, list[Term]] = {}
        for term in self.terms:
            if (rows := term.density.rows).identities.any():
                below = self.graph.ancestors(rows.residual[rows.identities])
                for variable in (v for v in self.variables if np.isin(v.leaves.ids, below).any()):
                    found.setdefault(variable, []).append(term)
        return found

    def disperse(self, state: State, variables: Iterable[Variable], rng: np.random.Generator, size: float) -> None:
        """Move variables at random within their supports, by up to `size` on the unconstrained scale."""
        for variable in variables:
            x = state[variable.leaves]
            step = rng.uniform(-1, 1, x.shape) * size
            if is_covariance(variable):
                root = np.linalg.cholesky(x) @ (np.eye(x.shape[-1]) + 0.4 * np.tril(step))
                state[variable.leaves] = root @ root.mT
            elif variable.continuous and not variable.foreign:
                bounds = self.graph.join([variable.lower, variable.upper])
                lower, upper = (bounds.value if bounds.known.all() else state.evaluate(bounds)).reshape(2, *x.shape)
                state[variable.leaves] = jitter(x, lower, upper, step)

    def _start(self) -> dict[str, Any]:
        try:
            values = map(Translator(self.graph, {}), starting_expressions(self.model))
            return {rv.name: value for rv, value in zip(self.model.free_RVs, values, strict=True)}
        except Unreadable:  # a start is drawn from a prior
            return starting_values(self.model, None, 0)

    def _observed(self, rv: Any) -> Any:
        data = Translator(self.graph, {})(self.model.rvs_to_values[rv])
        skips_missing = family(rv) == "KalmanLikelihoodRV"
        if (invalid := np.isinf(data) if skips_missing else ~np.isfinite(data)).any():
            position = invalid
            if family(rv) == "PartialObservedRV":
                seen = ~Translator(self.graph, {})(rv.owner.inputs[1])
                position = np.zeros(seen.shape, bool)
                position[seen] = invalid
            value = np.asarray(data)[invalid][0]
            hint = " Only an array given directly as `observed` can have missing values." * bool(np.isnan(value))
            raise ValueError(f"The data of '{rv.name}' are {value} at {first_position(position)}.{hint}")
        return data

    def _reader(self, rv: Any) -> Reader:
        """For either part of a partly observed variable, a reader of the whole at that part's entries."""
        value = self.translator.expr(rv)
        if family(rv) != "PartialObservedRV":
            return Reader(self.translator, rv, rv, value)
        dist, hidden = rv.owner.inputs[0], self.translator(rv.owner.inputs[1])
        seen, unseen = map(self.translator.expr, rv.owner.outputs)
        whole = self.graph(np.zeros(self.translator.shape(dist))).replaced(~hidden, seen).replaced(hidden, unseen)
        return Reader(self.translator, rv, dist, whole, hidden if rv.index else ~hidden)

    def pymc_density(self, source: Any) -> Expr:
        """PyMC's own log-density of a variable or potential, entry by entry."""
        return self._densities.expr(self._logps[source])

    def _plain(self, source: Any) -> Term:
        return Term(source, Density.of(self.graph, self.pymc_density(source)))

    def _read_variable_terms(self, reader: Reader) -> list[Term]:
        rv = reader.source
        if process := PROCESSES.get(family(reader.dist)):
            if reader.select is ...:
                return process(reader) or [self._plain(rv)]
            # The observed part answers for the whole process, which is then no path.
            terms = process(Reader(self.translator, rv, reader.dist, reader.whole))
            return [self._plain(rv)] if terms is None else [] if rv.index else terms
        return [reader.read() or bounded_prior(reader, self._plain(rv))]

    def _read_terms(self) -> None:
        readers = {rv: self._reader(rv) for rv in self.model.basic_RVs}
        for reader in readers.values():
            self.terms += self._read_variable_terms(reader)
        self.terms += map(self._plain, self.model.potentials)
        # PyMC has no density for a variance of zero, so there the self-check can only use this reading.
        self.exact = {term.source: term.density for term in self.terms if term.exact}
        for variable in self.variables:
            own = self.own_terms(variable)
            imputed = variable.name.endswith("_unobserved") and variable.name[:-11] in self.model.named_vars
            unused = imputed and len(own) == 1 and set(self.dependants(variable)) <= set(own)
            if unused and (draw := predictive(readers[variable.rv])):
                self.missing[variable] = Missing(variable.leaves.ravel(), draw, own[0].density)
                self.terms.remove(own[0])
                self._dependants.clear()
