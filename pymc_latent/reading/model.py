"""Translates a whole PyMC model into a `Structure`: its free variables and the factors of its joint density."""

import copy
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_latent._compat import default_transform, drop_repeated_observations, imputed_variables, starting_values
from pymc_latent.graph.errors import InvalidData, Unreadable, faults_as_unreadable
from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Expr, Graph
from pymc_latent.graph.indices import Ids, Mask
from pymc_latent.graph.translate import Translator, require_real
from pymc_latent.reading.caches.formulas import initial_value
from pymc_latent.reading.factors import bounded_prior
from pymc_latent.reading.processes import PROCESSES
from pymc_latent.reading.recognisers import RECOGNISERS
from pymc_latent.reading.recursions import centre, read_centred
from pymc_latent.reading.reference import Point, ReferenceDensity
from pymc_latent.reading.refusals import (
    is_flat_without_end,
    refuse_invalid_data,
    refuse_separation,
    refuse_switching_rank,
)
from pymc_latent.reading.snapshot import Snapshot, shared_data
from pymc_latent.reading.statistics import with_statistics
from pymc_latent.reading.variables import disperse, read_transform, read_variable, translate_transform
from pymc_latent.terms.auxiliary import Missing
from pymc_latent.terms.checks import split_checks
from pymc_latent.terms.density import Density
from pymc_latent.terms.families import Family, family
from pymc_latent.terms.reader import Reader, first_position
from pymc_latent.terms.term import Centring, Term, Variable

_GENERIC_JITTER = 0.1  # on the unconstrained scale
_LARGE_MISFIT, _RAISE_BY = 10, 100  # minus the log-density per graph node, above which scales grow by this factor
_TYPICAL_REACH = 3.0  # in log odds or log rates
_NEARER_THE_START = (1e-3, 1e-6, 1e-9, 1e-12)  # sizes of jitter, where an unscaled regressor makes more overflow
_IN_USE: "weakref.WeakValueDictionary[tuple[Any, ...], Structure]" = weakref.WeakValueDictionary()


def find_model(model: Any) -> Any:
    """Return the given PyMC model, or else that of the enclosing `with` block. Raise if there is none."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError("There is no model. Pass one as `model=`, or make this call inside `with model:`.")
    drop_repeated_observations(model)
    return model


def read_model(model: Any, reloadable: Sequence[Any] = (), uncentred: frozenset[str] = frozenset()) -> "Structure":
    """Extract a PyMC model's free variables and log-density factors, in the form the compiled samplers use.

    The result reflects the model's current data. An earlier result is reused if it is still in memory and up to date.

    `reloadable` lists observed variables whose data can later be replaced without repeating this work. The shocks of a
    linear recursion are replaced by the states that they drive (the centred parameterisation), unless they are named in
    `uncentred`. Raises `Unreadable` for an unsupported model, though PyMC may still be able to sample it.
    """
    structure = _IN_USE.get((id(model), uncentred))
    if reloadable or structure is None or not structure.snapshot.is_current():
        with faults_as_unreadable():
            structure = _IN_USE[id(model), uncentred] = Structure(model, reloadable, uncentred=uncentred)
    return structure


def read_again(old: "Structure", changing: Sequence[Any] = ()) -> "Structure":
    """Translate a model again after a step method has changed its data during sampling, and return the result.

    `old` is the previous translation. The shared variables `changing` become inputs of the expression graph, not
    constants, and the result is then private to the calling chain. The translation that `read_model` has cached is
    kept, since it is valid again once the original data are restored.
    """
    key = (id(old.model), old.uncentred, read_again)
    if not changing and (structure := _IN_USE.get(key)) and structure.snapshot.is_current():
        return structure
    with faults_as_unreadable():
        structure = Structure(old.model, uncentred=old.uncentred, changing=changing)
    if not changing:
        _IN_USE[key] = structure
    return structure


def initial_point(model: Any, graph: Graph) -> dict[str, Any]:
    """Return PyMC's initial point, untransformed and by name, without compiling where that is possible."""
    translator = Translator(graph, {})
    try:
        for rv in model.free_RVs:
            translator.define(rv, translator(initial_value(model, rv)))
    except (Unreadable, NotImplementedError, AssertionError):
        # A start is drawn, or holds a check that PyMC's rewrites remove.
        return starting_values(model, None, 0)
    return {rv.name: translator(rv) for rv in model.free_RVs}


class Structure:
    """A PyMC model translated for the compiled samplers: its free variables and the factors of its joint density.

    All are expressed in one graph of scalar operations. The graph's inputs are the variables' entries, and they start
    at PyMC's initial point with a little jitter.

    The data of the observed variables in `reloadable` are inputs too, so that they can be replaced without translating
    again; nothing but such a variable's own density may use them. Normal observations are reduced to sufficient
    statistics where possible, unless `entrywise` asks to keep each observation's log-density. The shocks of a linear
    recursion are replaced by the states that they drive (the centred parameterisation), unless they are named in
    `uncentred`.

    The shared variables in `changing` are inputs wherever the model uses them, so whatever is proved from the graph
    holds for all their values. The attribute of that name maps them to their leaves. Other data are constants.
    """

    def __init__(
        self,
        model: Any,
        reloadable: Sequence[Any] = (),
        entrywise: bool = False,
        uncentred: frozenset[str] = frozenset(),
        changing: Sequence[Any] = (),
    ) -> None:
        self.model, self.graph, self.reference = model, Graph(), ReferenceDensity(model)
        self.snapshot = Snapshot(model, self.reference.logps.values())
        self.start, self._entrywise, self.uncentred = initial_point(model, self.graph), entrywise, uncentred
        self.missing: dict[Variable, Missing] = {}
        self.changing = {data: self._as_input(data) for data in changing}
        try:
            self._read_variables(reloadable)
            self._read_terms()
            singular = (term for term in self.terms if term.exact or term.density.rows.deterministic.any())
            for term in singular if changing else ():  # its rank was found at one value of the data
                if self.changing.keys() & shared_data([self.reference.logps[term.source]]):
                    raise Unreadable(f"the rank of the noise of '{term.name}' may depend on them")
            if not entrywise:
                self._summarise()
            for term in self.terms:
                refuse_invalid_data(model, self.translator, term)
                refuse_switching_rank(self.translator, self.variables, term)
            flat = [v for v in self.variables if is_flat_without_end(v)]
            refuse_separation([(v, [t for t in self.dependants(v) if t.source is not v.rv]) for v in flat])
        except InvalidData as reason:
            if self.pymc_can_start(self.reference.logps):
                raise Unreadable(f"it holds data that only PyMC can use ({str(reason).split('. ')[0]})") from None
            raise

    def _as_input(self, data: Any) -> Expr:
        """Make the shared variable `data` an input of the expression graph, not a constant, and return its nodes."""
        require_real([data])
        leaves = self.graph.leaves(data.get_value())
        if not np.isfinite(leaves.value).all():
            raise Unreadable(f"'{data}' has a value that is not finite")
        # Unlike a leaf, a computed node has no `value`, so no proof can rest on the number that it holds now.
        self.graph.data[data] = leaves * self.graph.leaves(1.0)
        return leaves

    def _read_variables(self, reloadable: Sequence[Any]) -> None:
        """Create expression-graph inputs for each free variable's values, and find its bounds and transform."""
        model, graph = self.model, self.graph
        for rv in model.basic_RVs:
            require_real([rv])
        givens: dict[Any, Any] = {rv: graph.leaves(self.start[rv.name]) for rv in model.free_RVs}
        givens |= {rv: self._observed(rv) for rv in model.observed_RVs}
        givens |= {data: Translator(graph, {})(data) for data in self.snapshot.data}  # for later translations too
        self._reloadable = {rv: graph.leaves(givens[rv]) for rv in reloadable}
        givens |= self._reloadable
        declared = Translator(graph, givens)
        self.variables = [read_variable(declared, rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs]
        self._by_rv = {variable.rv: variable for variable in self.variables}
        for variable in filter(lambda variable: variable.foreign, self.variables):
            value, pymc_transform = model.rvs_to_values[variable.rv], model.rvs_to_transforms[variable.rv]
            variable.transform = read_transform(declared, variable, value, pymc_transform)
        state = State(graph)
        disperse(state, self.variables, np.random.default_rng(0), _GENERIC_JITTER)
        self._make_generic(state)
        self.translator = self._centre(givens)
        inputs = {value: self.translator.expr(rv) for rv, value in self.reference.values.items()}
        self._densities = Translator(graph, inputs | {model.rvs_to_values[rv]: givens[rv] for rv in reloadable})

    def _make_generic(self, state: State) -> None:
        """Make the free variables' values in `state` the default point for evaluating the model's expressions."""
        leaves = self.leaves(self.variables)
        self.graph.nodes.value[leaves.ids] = state[leaves]

    def _centre(self, givens: dict[Any, Any]) -> Translator:
        """Switch linear recursions to the centred parameterisation, in which the states are sampled and not the shocks.

        Returns a translator from PyTensor that expresses the model in terms of those states. Shocks on which another
        variable's bounds depend stay non-centred, since the bounds are already expressed in terms of the shocks.
        """
        in_bounds = self.graph.ancestors(self.graph.join(x for v in self.variables for x in (v.lower, v.upper)))
        kept = self.uncentred | {
            v.name for v in self.variables if v.size > 1 and np.isin(v.leaves.ids, in_bounds).any()
        }
        centred = centre(self.model, self.graph, givens, kept)
        for rv, centring in centred.centrings.items():
            self._by_rv[rv].leaves, self._by_rv[rv].centring = centred.leaves[rv], centring
        self._make_generic(self._with_paths(State(self.graph)))
        return Translator(self.graph, centred.givens)

    @property
    def centred(self) -> dict[Variable, Centring]:
        """The shock variables of paths that the model writes in non-centred form, but that are sampled centred.

        For such a path the sampler draws the states and not the shocks. The result maps each shock variable to the
        change of variables between the two.
        """
        return {variable: variable.centring for variable in self.variables if variable.centring}

    def state_at(self, values: Mapping[str, Any]) -> State:
        """Convert a mapping from free variables' names to untransformed values into a `State`, the sampler's point.

        If the model declares a latent path by its shocks, then `values` gives the shocks, and the path is computed from
        them.
        """
        state = State(self.graph)
        for variable in self.variables:
            state[variable.centring.source if variable.centring else variable.leaves] = values[variable.name]
        return self._with_paths(state)

    def _with_paths(self, state: State) -> State:
        """Compute each non-centred latent path from its shocks at the point `state`, and store the path there.

        Where a model builds a path by `cumsum` or `scan`, PyMC's points give the shocks, whereas the compiled sampler
        works with the path itself. Returns `state`, changed in place.
        """
        for variable, centring in self.centred.items():
            state[variable.leaves] = state.evaluate(centring.states)
        return state

    def transformed(self, variable: Variable) -> tuple[Expr, Expr, Expr]:
        """Return the maps between a variable's sampled value x and its value u on PyMC's unconstrained scale.

        The three results are u as an expression in x, expression-graph inputs to hold u, and x as an expression in
        those inputs. For a path that the model declares by its shocks, x is the states and u is the shocks.
        """
        value, pymc_transform = self.model.rvs_to_values[variable.rv], self.model.rvs_to_transforms[variable.rv]
        if centring := variable.centring:
            return centring.shocks, centring.source, centring.states
        if pymc_transform is None:
            return variable.leaves, variable.leaves, variable.leaves
        return translate_transform(self.translator, variable.rv, value, pymc_transform)

    def entered_by(self, variables: Iterable[Variable]) -> list[Any]:
        """Return the random variables and potentials whose PyMC log-density changes when these variables move."""
        variables = list(variables)
        if self.centred:
            moving = self.graph.descendants(self.leaves(variables))
            variables += [v for v, centring in self.centred.items() if moving[centring.shocks.ids].any()]
        return self.reference.entered_by(variable.rv for variable in variables)

    def point(self, state: State) -> Point:
        """Return a lookup function from each PyMC free variable to its untransformed value in the sampler's `state`.

        Where the sampler holds a path's states in place of the shocks that the model declares, the function returns the
        shocks that those states imply.
        """
        shocks = {variable.rv: state.evaluate(centring.shocks) for variable, centring in self.centred.items()}
        return lambda rv: shocks[rv] if rv in shocks else state[self._by_rv[rv].leaves]

    def pymc_can_start(self, sources: Iterable[Any]) -> bool:
        """Return whether PyMC's log-density of these variables and potentials is finite at its initial point."""
        parts = self.reference.densities(lambda rv: self.start[rv.name], sources)
        return all(np.isfinite(part).all() for part in parts.values())

    def reload_observations(self) -> None:
        """Copy the model's current data into the observed variables that were declared `reloadable`.

        This swaps the data without translating the model again. Their shapes must not have changed. Only `State`
        objects created afterwards see the new data.
        """
        for rv, leaves in self._reloadable.items():
            self.graph.nodes.value[leaves.ids] = self._observed(rv)

    def reload_changing_data(self) -> None:
        """Copy into the expression graph the current values of the `pm.Data` that step methods change during sampling.

        Only `State` objects that are created afterwards see the new values.
        """
        for data, leaves in self.changing.items():
            if np.shape(value := data.get_value(borrow=True)) == leaves.shape:
                self.graph.nodes.value[leaves.ids] = value

    def restricted(self, terms: list[Term]) -> "Structure":
        """Return a shallow copy of this model whose joint density consists only of the factors `terms`."""
        view = copy.copy(self)
        view._set_terms(terms)
        return view

    def _set_terms(self, terms: list[Term]) -> None:
        self.terms = terms
        self._dependants: dict[Variable, list[Term]] = {}
        for cached in ("density", "total", "constrained", "terms_of", "_term_nodes"):
            vars(self).pop(cached, None)

    def variable(self, name: str) -> Variable:
        return self._by_rv[self.model.named_vars[name]]

    def leaves(self, variables: Iterable[Variable]) -> Expr:
        """Return all the entries of these variables as one symbolic vector of expression-graph inputs."""
        return self.graph.join(variable.leaves for variable in variables)

    def own_terms(self, variable: Variable) -> list[Term]:
        """Return the factors of the joint density that make up a variable's prior."""
        return list(self.terms_of.get(variable.rv, ()))

    @cached_property
    def terms_of(self) -> dict[Any, list[Term]]:
        """The factors of the joint density, grouped by the random variable or potential that contributes them."""
        found: dict[Any, list[Term]] = {}
        for term in self.terms:
            found.setdefault(term.source, []).append(term)
        return found

    def total_of(self, source: Any) -> Expr:
        """Return the summed log-density of one random variable or potential, including that of missing data."""
        missing = [missing.density for variable, missing in self.missing.items() if variable.rv is source]
        return Density.of(self.graph, *missing, *(term.density for term in self.terms_of.get(source, ()))).total()

    def touched(self, moving: Mask) -> list[Term]:
        """Return the factors of the joint density that change when some variables are updated.

        `moving` is a mask over the expression graph, which marks those variables and everything that depends on them.
        """
        nodes, owner = self._term_nodes
        return [self.terms[k] for k in np.unique(owner[moving[nodes]])]

    @cached_property
    def _term_nodes(self) -> tuple[Ids, Ids]:
        """An index for finding which factors of the joint density an update affects.

        It is two arrays: the expression-graph nodes of all the factors' residuals, variances and log-densities, and the
        position in `terms` of the factor that each node belongs to.
        """
        nodes = [term.density.nodes for term in self.terms]
        return self.graph.join(nodes).ids, np.repeat(np.arange(len(nodes)), [part.size for part in nodes])

    def dependants(self, variable: Variable) -> list[Term]:
        """Return the log-density terms that depend on a variable, its own prior included."""
        if variable not in self._dependants:
            self._dependants[variable] = self.touched(self.graph.descendants(variable.leaves))
        return self._dependants[variable]

    @cached_property
    def density(self) -> Density:
        """The model's joint log-density, with missing data integrated out."""
        return Density.of(self.graph, *(term.density for term in self.terms))

    @cached_property
    def total(self) -> Expr:
        return self.density.total()

    def is_far_out(self, state: State, reach: float) -> bool:
        """Return whether any linear predictor is more than `reach` from its value at PyMC's initial point.

        Far out, PyMC's probabilities lose digits, so its log-density cannot be compared with ours.
        """
        predictors = self.graph.join(term.link.predictor for term in self.terms if term.link)
        if not predictors.size:
            return False
        with np.errstate(invalid="ignore"):
            return bool(
                (abs(state.evaluate(predictors) - self.state_at(self.start).evaluate(predictors)) > reach).any()
            )

    @cached_property
    def typical(self) -> State:
        """A point near PyMC's initial point, at which log-densities can be compared with little rounding error.

        Positive variables, such as scales, are increased until the misfit to the data no longer swamps the rest of the
        log-density.
        """
        state = State(self.graph)
        for size in _NEARER_THE_START:
            if np.isfinite(state.evaluate(self.total)) and not self.is_far_out(state, _TYPICAL_REACH):
                break
            nearer = self.state_at(self.start)
            disperse(nearer, self.variables, np.random.default_rng(0), size)
            state = nearer if np.isfinite(nearer.evaluate(self.total)) else state
        best = state.evaluate(self.total)
        for variable in self.variables:
            positive = (variable.lower.value == 0).all() and (variable.upper.value == np.inf).all()
            while positive and best < -_LARGE_MISFIT * self.density.nodes.size:
                raised = state.copy()
                raised[variable.leaves] = _RAISE_BY * state[variable.leaves]
                if not (value := raised.evaluate(self.total)) > best:
                    break
                state, best = raised, value
        return state

    @cached_property
    def constrained(self) -> dict[Variable, list[Term]]:
        """The variables tied by an exact constraint, that is, by a normal residual whose variance is zero.

        Each maps to the factors of the joint density that impose such a constraint on it.
        """
        found: dict[Variable, list[Term]] = {}
        for term in self.terms:
            if (rows := term.density.rows).deterministic.any():
                below = self.graph.ancestors(rows.residual[rows.deterministic])
                for variable in (v for v in self.variables if np.isin(v.leaves.ids, below).any()):
                    found.setdefault(variable, []).append(term)
        return found

    def _observed(self, rv: Any) -> Any:
        """Return an observed variable's data. Raise `InvalidData` for NaN or infinity where it is not allowed."""
        if isinstance(data := Translator(self.graph, {})(self.model.rvs_to_values[rv]), Expr):
            return data  # they are `changing`
        skips_missing = family(rv) is Family.KALMAN_LIKELIHOOD
        if (invalid := np.isinf(data) if skips_missing else ~np.isfinite(data)).any():
            position = invalid
            if family(rv) is Family.PARTLY_OBSERVED:
                seen = ~Translator(self.graph, {})(rv.owner.inputs[1])
                position = np.zeros(seen.shape, bool)
                position[seen] = invalid
            value = np.asarray(data)[invalid][0]
            hint = " Only an array given directly as `observed` can have missing values." if np.isnan(value) else ""
            raise InvalidData(f"The data of '{rv.name}' are {value} at {first_position(position)}.{hint}")
        return data

    def reader(self, rv: Any) -> Reader:
        """Pair a random variable's PyMC distribution with its symbolic value, in order to build its log-density.

        PyMC splits a variable with missing data into an observed and an unobserved part. For either part, the result
        holds the distribution and value of the whole variable, with a mask that selects that part's entries.
        """
        value = self.translator.expr(rv)
        if family(rv) is not Family.PARTLY_OBSERVED:
            return Reader(RECOGNISERS, self.translator, rv, rv, value)
        dist, hidden = rv.owner.inputs[0], self.translator(rv.owner.inputs[1])
        seen, unseen = map(self.translator.expr, rv.owner.outputs)
        whole = self.graph(np.zeros(self.translator.shape(dist))).replaced(~hidden, seen).replaced(hidden, unseen)
        return Reader(RECOGNISERS, self.translator, rv, dist, whole, hidden if rv.index else ~hidden)

    def pymc_density(self, source: Any) -> Expr:
        """Return PyMC's elementwise log-density of a random variable or potential, in a form we can compile.

        `source` is the variable or potential. The PyTensor graph of its log-density is converted to an array of
        symbolic scalar expressions in the model's free variables, which the compiled samplers can evaluate.
        """
        return self._densities.expr(self.reference.logps[source])

    def _plain(self, source: Any) -> Term:
        """Return the log-density of a random variable or potential, `source`, by PyMC's own formula.

        This is the general fallback. The result records no Gaussian or other special form that a conjugate step could
        use.
        """
        entries = self.pymc_density(source)
        # One check of a whole vector of parameters would make every entry depend on all of them.
        parts = [entries] if self._entrywise else split_checks(entries.ravel())
        return Term(source, Density.of(self.graph, *parts), entries=np.arange(entries.size))

    def _read_variable_terms(self, reader: Reader) -> list[Term]:
        rv = reader.source
        if rv in self._by_rv and self._by_rv[rv].centring:
            return read_centred(reader, self._by_rv[rv]) or [self._plain(rv)]
        if process := PROCESSES.get(family(reader.dist)):
            if reader.select is ...:
                return process(reader) or [self._plain(rv)]
            # The observed part takes the whole process's density, which is then not sampled as a path.
            terms = process(Reader(RECOGNISERS, self.translator, rv, reader.dist, reader.whole))
            return [self._plain(rv)] if terms is None else [] if rv.index else terms
        return [reader.read() or bounded_prior(reader, self._plain(rv))]

    def _read_terms(self) -> None:
        """Build the factors of the joint density from the model's distributions and potentials.

        Missing data on which nothing else depends are integrated out: their factor is dropped, and they are recorded in
        `missing`, to be drawn from their predictive distribution.
        """
        readers = {rv: self.reader(rv) for rv in self.model.basic_RVs}
        terms = [term for reader in readers.values() for term in self._read_variable_terms(reader)]
        self._set_terms([*terms, *map(self._plain, self.model.potentials)])
        # PyMC has no density for a variance of zero, so there the self-check can only use our own log-density.
        self.exact = {term.source: term.density.total() for term in self.terms if term.exact}
        imputed = imputed_variables(self.model)
        for variable in (v for v in self.variables if v.rv in imputed and not v.foreign):
            transform = self.model.rvs_to_transforms[variable.rv]
            if variable.bounded and transform not in (None, default_transform(variable.rv)):
                continue  # its transform may narrow its support
            own = self.own_terms(variable)
            unused = len(own) == 1 and set(self.dependants(variable)) <= set(own)
            if unused and (draw := readers[variable.rv].predictive()):
                self.missing[variable] = Missing(variable.leaves.ravel(), draw, own[0].density)
                self._set_terms([term for term in self.terms if term is not own[0]])

    def _summarise(self) -> None:
        """Replace Gaussian observations by their sufficient statistics, where that saves work."""
        paths = [v for v in self.variables if any(term.transition for term in self.own_terms(v))]
        volatile, observed = self.graph.descendants(self.leaves(paths)), set(self.model.observed_RVs)
        self._set_terms([with_statistics(term, volatile) if term.source in observed else term for term in self.terms])
