"""Hides the differences between PyMC 5 and 6, and holds every use of their private names."""

import copy
import functools
import importlib.util
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, get_args

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import _logprob
from pymc.logprob.basic import conditional_logp
from pymc.logprob.rewriting import logprob_rewrites_db
from pymc.logprob.utils import replace_rvs_by_values
from pymc.progress_bar import ProgressBarOptions
from pymc.pytensorf import constant_fold
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_random_generator
from pytensor.compile.mode import Mode
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabase, RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import subtensor
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape

PYMC6 = int(pm.__version__.split(".")[0]) >= 6
HAS_NUTPIE = importlib.util.find_spec("nutpie") is not None

LKJCholeskyCovRV = pm.distributions.multivariate._LKJCholeskyCovRV
DEFINITENESS_TESTS = () if PYMC6 else (pm.distributions.multivariate.PosDefMatrix,)  # in the density of `LKJCorr`

# PyTensor 3 has moved its linear algebra, and has merged the operations that index by one vector into the general ones.
if PYMC6:
    from pytensor.tensor.linalg.constructors import BlockDiagonal
    from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
    from pytensor.tensor.linalg.inverse import MatrixInverse
    from pytensor.tensor.linalg.solvers.general import Solve
    from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
    from pytensor.tensor.linalg.summary import Det
else:
    from pytensor.tensor.nlinalg import Det, MatrixInverse  # noqa: F401
    from pytensor.tensor.slinalg import BlockDiagonal, Cholesky, Solve, SolveTriangular  # noqa: F401

try:
    from pytensor.conditional.op import IfElse
except ImportError:  # it has moved within PyTensor 3
    from pytensor.ifelse import IfElse  # noqa: F401

INDEXING = (subtensor.Subtensor, subtensor.AdvancedSubtensor, *([] if PYMC6 else [subtensor.AdvancedSubtensor1]))
ASSIGNING = (
    subtensor.IncSubtensor,
    subtensor.AdvancedIncSubtensor,
    *([] if PYMC6 else [subtensor.AdvancedIncSubtensor1]),
)


# The rewrites of `model.compile_logp()`, but for those that only serve PyTensor's compilers, and no compiler.
REWRITING_PYTHON = Mode(
    "py",
    RewriteDatabaseQuery(
        include=["fast_run", "local_check_parameter_to_ninf_switch"],
        exclude=["fusion", "add_mul_fusion", "elemwise_fusion", "inplace", "BlasOpt", "local_usmm", "cxx_only"],
    ),
)

STEP_METHODS = pm.step_methods.STEP_METHODS
PROGRESS_BARS = get_args(ProgressBarOptions)
# Deprecated keywords that `pm.sample` still takes, and their present names.
RENAMED_KEYWORDS = {"nuts_sampler_kwargs": "nuts"} if PYMC6 else {"start": "initvals"}


def default_transform(rv: Any) -> Any:
    """Return PyMC's default unconstraining transform for a random variable, or None."""
    return _default_transform(rv.owner.op, rv)


def drop_repeated_observations(model: Any) -> None:
    """Remove duplicates from a model's list of observed variables, in place.

    PyMC 5's `sample_posterior_predictive` lists them a second time, and the model then has no log-density.
    """
    for observed in (model.observed_RVs, model.root.observed_RVs):
        if len(distinct := dict.fromkeys(observed)) < len(observed):
            observed.clear()
            list.extend(observed, distinct)  # its own `extend` would pass them on to an enclosing model


def has_derived_density(op: Any) -> bool:
    """Return whether an operation is a `CustomDist` whose log-density PyMC derives from its `dist` graph."""
    return isinstance(op, CustomSymbolicDistRV) and bool(op.inline_logprob)


def symbolic_shape(rv: Any) -> list[Any]:
    """Return the shape of a random variable as expressions in its parameters, so that no draw is needed."""
    op, node = rv.owner.op, rv.owner
    if isinstance(op, RandomVariable):
        return list(op._infer_shape(op.size_param(node), op.dist_params(node)))
    # PyTensor can work out any shape, but takes far longer over these two than the rest of a model's reading.
    if type(op) is pm.AR.rv_type:
        _, _, init, steps, *_ = node.inputs
        return [*tuple(init.shape)[:-1], steps + op.ar_order]
    if type(op) is pm.RandomWalk.rv_type:
        init, _, steps, *_ = node.inputs
        lengths, time = tuple(init.shape)[1:], rv.ndim - op.ndim_supp
        return [*lengths[:time], steps + 1, *lengths[time:]]
    return [pt.as_tensor(length) for length in constant_fold(tuple(rv.shape), raise_not_constant=False)]


def copied_graphs(inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """Return copies of PyTensor graphs, on the same inputs, that can be rewritten without changing the originals."""
    # Where a loop's inner graph is immutable, PyTensor shares it, and has deprecated the keyword.
    mutable = inspect.signature(clone_get_equiv).parameters.get("clone_inner_graphs")
    inner = {"clone_inner_graphs": True} if mutable and mutable.default is False else {}
    copies = clone_get_equiv(inputs, outputs, copy_inputs=False, copy_orphans=False, **inner)
    return [copies.get(output, output) for output in outputs]


def without_tracebacks() -> Any:
    """Return a context in which PyTensor records no traceback for new variables, which saves a tenth of the time."""
    return pytensor.config.change_flags(traceback__limit=0)


def untransformed_log_densities(
    model: Any, values: Mapping[Any, Any], sources: Sequence[Any] | None = None
) -> dict[Any, Any]:
    """Return the graph of PyMC's log-density for each random variable and potential, with no Jacobians.

    `values` maps each free variable to the graph input that stands for its untransformed value. `sources` lists the
    random variables and potentials that are wanted, and is all of them by default.
    """
    sources = [*model.basic_RVs, *model.potentials] if sources is None else sources
    rvs, potentials = ([s for s in sources if (s in model.rvs_to_values) == random] for random in (True, False))
    # Equal data can be one object, and each density needs a key of its own.
    own = [values[rv] if rv in values else model.rvs_to_values[rv].copy() for rv in rvs]
    others = model.rvs_to_values.keys() - rvs
    parents = {v: values.get(v, model.rvs_to_values[v]) for v in ancestors(rvs, blockers=others) if v in others}
    detached = clone_replace(rvs, parents, rebuild_strict=False) if parents else rvs
    by_value = conditional_logp(dict(zip(detached, own, strict=True)), warn_rvs=False) if rvs else {}
    for tracker in _density_trackers():
        tracker.get_trackers.cache_clear()
    densities = {rv: by_value[value] for rv, value in zip(rvs, own, strict=True)}
    return densities | dict(zip(potentials, in_terms_of(model, values, potentials), strict=True))


@functools.cache
def _density_trackers() -> list[Any]:
    """Return the objects in which PyMC's rewrites of a log-density remember every operation that they have met.

    A symbolic distribution, such as a random walk, is a new operation in each model, with a graph of its own. Unless
    these caches are emptied, a batch keeps one for each of its series.
    """

    def trackers(rewriter: Any) -> Iterator[Any]:
        if isinstance(rewriter, RewriteDatabase):
            rewriter = [rewriter[name] for name in rewriter._names]
        if isinstance(rewriter, Sequence):
            for part in rewriter:
                yield from trackers(part)
        elif hasattr(rewriter, "node_tracker"):
            yield rewriter.node_tracker

    return list(trackers(logprob_rewrites_db))


def in_terms_of(model: Any, values: Mapping[Any, Any], expressions: Sequence[Any]) -> list[Any]:
    """Return model expressions with `values` in place of the free variables, and data in place of observed ones."""
    if not expressions:
        return []
    everything = dict(values) | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return replace_rvs_by_values(list(expressions), rvs_to_values=everything)


def starting_values(model: Any, overrides: Mapping[Any, Any] | None, seed: int) -> dict[str, Any]:
    """Return the untransformed point where `pm.sample` would start, before any jitter."""
    make = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides, return_transformed=False)
    return make(seed)


def wishart_scale(node: Any) -> tuple[Any, Any] | None:
    """Return the degrees of freedom and scale matrix of a `pm.Wishart`; None on PyMC 5, which cannot sample it."""
    if not PYMC6:
        return None
    nu, root = node.op.dist_params(node)
    return nu, root @ root.mT


def pymc_choices(model: Any, steps: list[Any]) -> dict[Any, list[Any]]:
    """Return the step classes that PyMC would assign to the variables that no step in `steps` samples.

    Each class maps to its variables. If PyMC fails to build a gradient, the best gradient-free classes are returned.
    """
    if (choices := own_choices(model, steps)) is not None:
        return choices
    choices, taken = {}, {value for step in steps for value in step.vars}
    for value in (value for value in model.value_vars if value not in taken):
        best = max(STEP_METHODS, key=lambda method: method._competence(model.values_to_rvs[value], False))
        choices.setdefault(best, []).append(value)
    return choices


def own_choices(model: Any, steps: list[Any]) -> dict[Any, list[Any]] | None:
    """Return PyMC's automatic assignment of step classes to the variables that no step in `steps` samples.

    Returns None if PyMC raises while it tries to build a gradient, as it does for a model that uses complex numbers.
    """
    try:
        return pm.sampling.mcmc.assign_step_methods(model, steps or None)[1]
    except (TypeError, ValueError):
        model.logp()  # a fault in the density itself is the user's to see
        return None


def goes_to_nutpie(model: Any) -> bool:
    """Return whether nutpie is installed and PyMC would give the whole model to NUTS."""
    return HAS_NUTPIE and list(own_choices(model, []) or ()) == [pm.NUTS]


def sample_with_nutpie(model: Any, draws: int, **keywords: Any) -> Any:
    """Run `pm.sample` with nutpie, and return only the groups and variables that PyMC's own NUTS would."""
    keywords |= keywords.pop("nuts", {}) | {"nuts_sampler": "nutpie", "progressbar": bool(keywords["progressbar"])}
    if not PYMC6:
        keywords["nuts_sampler_kwargs"] = {"cores": keywords["cores"], "save_warmup": False}
    groups = {k: v for k, v in to_groups(pm.sample(draws, model=model, **keywords)).items() if "warmup" not in k}
    names = keywords["var_names"] or [variable.name for variable in model.unobserved_RVs]
    return from_groups(groups | {"posterior": groups["posterior"][names]})


def build_pymc_steps(
    model: Any, steps: list[Any], step_kwargs: Mapping[str, Any] | None = None, compile_kwargs: Any = None
) -> list[Any]:
    """Build PyMC's default step methods for the variables that no step in `steps` samples.

    Entries of `step_kwargs` for step classes that are not built are ignored.
    """
    choices = pymc_choices(model, steps)
    built = pm.sampling.mcmc.instantiate_steppers(
        model,
        steps=[],
        selected_steps=choices,
        step_kwargs=keywords_for(choices, step_kwargs or {}),
        compile_kwargs=compile_kwargs,
    )
    return built if isinstance(built, list) else [built]


def keywords_for(methods: Iterable[Any], step_kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """Select from `step_kwargs` the keyword arguments that are meant for the step-method classes `methods`.

    `step_kwargs` maps a step method's name to its keywords, as in {"nuts": {"target_accept": 0.9}}. The result is a
    copy with only the names of `methods`, because PyMC refuses keywords for a step method that it does not build.
    """
    return {method.name: dict(step_kwargs[method.name]) for method in methods if method.name in step_kwargs}


def with_backend(backend: Any, compile_kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return `compile_kwargs` with the compilation mode that PyMC 6's `backend` keyword selects."""
    if backend is None:
        return compile_kwargs
    try:
        return pm.pytensorf.resolve_backend_compile_kwargs(backend, compile_kwargs)
    except ValueError as error:
        raise ValueError(f"`backend={backend!r}` cannot be used: {error}") from None


def sampling_result(
    model: Any, drawn: Mapping[str, dict[str, Any]], attrs: dict[str, Any], idata_kwargs: Mapping[str, Any]
) -> Any:
    """Wrap groups of draws, (chain, draw, ...), in the container that `pm.sample` returns, without copying them."""
    coords, dims = _result_labels(model, idata_kwargs)
    for name, array in (drawn.get("posterior") or {}).items():
        lengths = zip(dims.get(name, ()), array.shape[2:], strict=False)
        if any(dim in coords and len(coords[dim]) != length for dim, length in lengths):
            warnings.warn(
                f"{name!r} has shape {array.shape[2:]}, which its dims {dims.pop(name)} do not fit.", stacklevel=2
            )
    options = {"inference_library" if PYMC6 else "library": pm, "coords": coords, "attrs": attrs}
    groups = {
        name: pm.backends.arviz.dict_to_dataset(arrays, dims=dims if name.endswith("posterior") else None, **options)
        for name, arrays in drawn.items()
        if any(array.shape[1] for array in arrays.values())
    }
    converter = getattr(pm.backends.arviz, "DataTreeConverter" if PYMC6 else "InferenceDataConverter")
    data = converter(model=model, prior={}, coords=coords, dims=dims)
    groups |= {
        "observed_data": data.observed_data_to_xarray(),
        "constant_data": data.constant_data_to_xarray(),
    }
    return from_groups({name: group for name, group in groups.items() if group is not None and len(group)})


def _result_labels(model: Any, idata_kwargs: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    coords, dims = coords_and_dims_for_inferencedata(model)
    return coords | dict(idata_kwargs.get("coords") or {}), dims | dict(idata_kwargs.get("dims") or {})


def pointwise_log_densities(
    model: Any, variables: list[Any], posterior: Any, idata_kwargs: Mapping[str, Any], compile_kwargs: dict[str, Any]
) -> Any:
    """Return the elementwise log-densities of `variables` at each draw, as `pm.compute_log_likelihood` does.

    The model is not cloned, which an `initval` can forbid.
    """
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    densities = untransformed_log_densities(model, values, variables)
    outputs, inputs = [densities[rv] for rv in variables], list(values.values())
    function = model.compile_fn(outputs, inputs=inputs, on_unused_input="ignore", **compile_kwargs)
    draws = posterior[[rv.name for rv in values]].astype({rv.name: rv.dtype for rv in values})
    coords, dims = _result_labels(model, idata_kwargs)
    return pm.backends.arviz.apply_function_over_dataset(
        function,
        draws,
        output_var_names=[rv.name for rv in variables],
        coords=coords,
        dims=dims,
        sample_dims=("chain", "draw"),
        progressbar=False,
    )


def from_groups(groups: dict[str, Any]) -> Any:
    """Return named datasets as one result: an `InferenceData` on PyMC 5, or a `DataTree` on PyMC 6."""
    return xr.DataTree.from_dict(groups) if PYMC6 else az.InferenceData(**groups)


def to_groups(result: Any) -> dict[str, Any]:
    """Return the groups of an `InferenceData` or a `DataTree` as `Dataset`s, by name."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return {name: result[name] for name in result.groups()}


def partial_result(model: Any, traces: list[Any], tune: int) -> Any:
    """Return the draws after tuning from PyMC's unfinished traces, cut to one length, or None if there are none."""
    traces = [trace for trace in traces if len(trace) > tune]
    if not traces:
        return None
    length = min(map(len, traces))
    return pm.to_inference_data(pm.backends.base.MultiTrace([t[tune:length] for t in traces]), model=model)


LOG_DENSITY, SUPPORT_POINT = _logprob, _support_point  # functions that dispatch on a distribution's operation
register_logp = _logprob.register
register_support_point = _support_point.register
register_default_transform = _default_transform.register


class PortableOp:
    """A mixin that lets an operation define its shapes and its gradient once, for both PyTensor 2 and 3.

    The operation supplies `output_shapes` and `pullback`.
    """

    output_shapes: Any
    pullback: Any

    def infer_shape(self, *arguments: Any) -> Any:
        return self.output_shapes(*arguments[-1])

    if not PYMC6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def pareto_shape(log_weights: np.ndarray) -> float:
    """Return the Pareto k diagnostic of independent importance weights, given their logs."""
    if int(az.__version__.split(".")[0]) < 1:
        return float(az.psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    # This version takes pointwise log-likelihoods, which are minus the log weights.
    return float(array_stats.psislw(-log_weights)[1])


class _StatType(str):
    """The dtype name of a sampler statistic, made to compare equal to any other.

    PyMC's trace refuses steps whose stats share a name but compare unequal in type, and its own steps disagree:
    `accepted` is a float for `Metropolis` and a bool for `HamiltonianMC`. It stores each step's stats apart, in that
    step's own type, and NumPy promotes them when they are stacked.
    """

    def __eq__(self, other: object) -> bool:
        return True

    def __ne__(self, other: object) -> bool:
        return False

    __hash__ = str.__hash__


class ChainStep(BlockedStep):
    """A base class for step methods, with one hook, `start_chain`, that runs when a chain begins on PyMC 5 or 6.

    It bypasses `BlockedStep.__new__`, so that constructor arguments reach `__init__` untouched. That method would take
    the first argument for a list of variables, overlook a model passed by position, and keep the whole model for
    pickling.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, vars: Iterable[Any], stats: Mapping[str, type], rng: Any) -> None:
        self.vars = list(vars)
        self.declare_stats(stats)
        self.rng = get_random_generator(rng)
        self.tune = True

    def declare_stats(self, stats: Mapping[str, type]) -> None:
        """Tell PyMC the names and dtypes of the scalar statistics that this step reports."""
        self.stats_dtypes = [{name: _StatType(np.dtype(dtype).name) for name, dtype in stats.items()}]
        self.stats_dtypes_shapes: dict[str, Any] = {name: (dtype, []) for name, dtype in stats.items()}

    def start_chain(self, tune: int, draws: int) -> None:
        """Reset the step for a new chain of these lengths. PyMC 5 does not give the lengths, which are then zero."""

    def prolong_tuning(self, tune: int) -> None:
        """Tell the step that its chain will tune for this many sweeps in all."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.start_chain(tune, draws)

    def set_rng(self, rng: Any) -> None:
        self.setup_chain(rng, 0, 0)


class NestingStep(ChainStep):
    """A PyMC step method that runs other steps, and passes seeding, tuning and saved state on to them.

    It is not a `CompoundStep`, since code that flattens those would discard the order in which it runs them.
    """

    def __init__(self, steps: Sequence[Any], stats: Mapping[str, type], rng: Any) -> None:
        self._nested = CompoundStep(steps)
        super().__init__(dict.fromkeys(self._nested.vars), stats, rng)

    @property
    def steps(self) -> list[Any]:
        return self._nested.methods

    def __copy__(self) -> Self:
        """Return a copy with its own copies of the inner steps. PyMC makes one for each chain of a population."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"_nested": _copied(self._nested)}
        return twin

    def start_chain(self, tune: int, draws: int) -> None:
        start_steps([self._nested], self.rng, tune, draws)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._nested.stop_tuning()

    def reset_tuning(self) -> None:
        self._nested.reset_tuning()

    @property
    def sampling_state(self) -> Any:
        return self._nested.sampling_state

    @sampling_state.setter
    def sampling_state(self, state: Any) -> None:
        self._nested.sampling_state = state


def _copied(step: Any) -> Any:
    return CompoundStep([*map(_copied, step.methods)]) if isinstance(step, CompoundStep) else copy.copy(step)


class _PartialDEMetropolis(pm.DEMetropolis):
    """A `pm.DEMetropolis` that can update some of a model's variables while other steps update the rest.

    PyMC's version builds its proposal from differences between other chains' whole points, which have the wrong length
    unless the step samples every variable. This one uses only its own variables' values.
    """

    population: Any

    def astep(self, q0: Any) -> Any:
        whole = self.population
        self.population = [{value.name: point[value.name] for value in self.vars} for point in whole]
        try:
            return super().astep(q0)
        finally:
            self.population = whole


def beside_others(step: Any, model: Any) -> Any:
    """Adapt a PyMC step method so that it works when it samples only some of the model's variables.

    Only `pm.DEMetropolis` and `pm.DEMetropolisZ` need this, because their default proposal noise has the size of the
    whole model. They are returned as modified copies, and any other step is returned as it is.
    """
    if type(step) not in (pm.DEMetropolis, pm.DEMetropolisZ):
        return step
    step, point = copy.copy(step), model.initial_point(0)
    if type(step) is pm.DEMetropolis:
        step.__class__ = _PartialDEMetropolis
    # The default noise of both has an entry for each number in the whole model.
    if np.array_equal(getattr(step.proposal_dist, "s", ()), np.ones(sum(map(np.size, point.values())))):
        step.proposal_dist = copy.copy(step.proposal_dist)
        step.proposal_dist.s = np.ones(sum(point[value.name].size for value in step.vars))
    return step


def start_steps(steps: Sequence[Any], rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare step methods for a new chain as `pm.sample` does, each with a random stream of its own."""
    for step, own in zip(steps, rng.spawn(len(steps)), strict=True):
        if hasattr(step, "setup_chain"):  # PyMC's own steps have it only after 6.0
            step.setup_chain(own, tune, draws)
        else:
            step.set_rng(own)
        if hasattr(step, "reset_tuning"):
            step.reset_tuning()


def starting_points(model: Any, initvals: Sequence[Any] | None, rngs: Sequence[np.random.Generator]) -> list[Any]:
    """Return each chain's starting point on the unconstrained scale, with no jitter and with `initvals` applied.

    This is where `pm.sample` starts when it is given explicit step methods.
    """
    makers = pm.initial_point.make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(rngs)
    )
    return [make(rng.integers(2**30)) for make, rng in zip(makers, rngs, strict=True)]


def reported_stat_name(key: str, keep_warning_stat: bool) -> str | None:
    """Return the name under which `pm.sample` puts a step's stat in `sample_stats`, or None if it leaves it out."""
    renamed = {"model_logp": "lp", "mean_tree_accept": "acceptance_rate", "depth": "tree_depth", "tree_size": "n_steps"}
    dropped = key in ("tune", "in_warmup") or (key == "warning" and not keep_warning_stat)
    return None if dropped else renamed.get(key, key)


def process_settings(keywords: Mapping[str, Any], chains: int, cores: int) -> tuple[Any, Callable[[], Any], int | None]:
    """Interpret the `mp_ctx` and `blas_cores` keywords as `pm.sample` does, for running chains in parallel.

    Returns the `multiprocessing` context, a context manager that limits BLAS threads in this process, and the number of
    BLAS threads for each worker process.
    """
    mode = {"mode": keywords.get("compile_kwargs", {}).get("mode")} if PYMC6 else {}
    context = pm.sampling.parallel._initialize_multiprocessing_context(keywords.get("mp_ctx"), quiet=True, **mode)
    limit, _, threads = pm.sampling.mcmc.setup_cores_blas_cores(
        keywords.get("blas_cores", "auto"), chains, cores, context
    )
    return context, limit, threads


def needs_population(step: Any) -> bool:
    """Return whether a step reads other chains' points, which PyMC arranges only for steps that are not nested."""
    return isinstance(step, PopulationArrayStepShared)


def sweeps_in_fixed_order(step: Any) -> bool:
    """Return whether one of PyMC's own steps may update several coordinates, always in the same order."""
    ordered = isinstance(step, pm.Slice) or not getattr(step, "shuffle_dims", True)
    scalar = len(step.vars) == 1 and all(length == 1 for length in step.vars[0].type.shape)
    return ordered and not scalar


change_dist_size = pm.distributions.shape_utils.change_dist_size


def is_random(variable: Any) -> bool:
    """Return whether `variable` is the direct output of a distribution, registered in a model or not."""
    return variable.owner is not None and isinstance(variable.owner.op, RandomVariable | pm.SymbolicRandomVariable)


def distribution_arguments(dist: Any) -> list[tuple[Any, int]]:
    """Return the parameters and component distributions of `dist`, each with its number of core dimensions."""
    node, op = dist.owner, dist.owner.op
    if isinstance(op, TruncatedRV):
        *inputs, lower, upper = node.inputs
        return [(op.base_rv_op.make_node(*inputs).default_output(), 0), (lower, 0), (upper, 0)]
    if isinstance(op, CustomSymbolicDistRV) or op.ndims_params is None:
        raise NotImplementedError(f"{type(op).__name__} does not show how it depends on its parameters")
    return list(zip(op.dist_params(node), op.ndims_params, strict=True))


def rebuild_distribution(op: Any, arguments: list[Any], size: tuple[int, ...]) -> Any:
    """Return a new unnamed PyMC random variable of the same family as an existing one, with new parameters and size.

    `op` is the existing variable's PyTensor operation. `arguments` holds the new parameters and component
    distributions, in the order in which `distribution_arguments` lists the old ones.
    """
    if isinstance(op, RandomVariable):
        return op.make_node(pytensor.shared(np.random.default_rng()), size, *arguments).default_output()
    if isinstance(op, TruncatedRV):
        return pm.Truncated.rv_op(*arguments, size=size, max_n_steps=op.max_n_steps)
    return op.rebuild_rv(*arguments, size=size)


def imputed_parameter(parameter: Any) -> Any:
    """Return a distribution's full parameter array, given the slice of it that PyMC made for the missing entries.

    When data are partly missing, PyMC indexes each parameter to build the imputed variable. This undoes that indexing.
    """
    while type(parameter.owner.op) is pt.elemwise.DimShuffle:
        parameter = parameter.owner.inputs[0]
    if type(parameter.owner.op) not in INDEXING:
        raise NotImplementedError("its parameters cannot be told from those of its missing entries")
    return parameter.owner.inputs[0]


def imputed_variables(model: Any) -> set[Any]:
    """Return the free variables that PyMC has created to impute missing data.

    PyMC assembles a partly observed variable as a deterministic, by writing the imputed values into an empty array and
    then writing the observed ones. The free variables are found by looking for that first assignment in the graph.
    """

    def written_into_empty(node: Any) -> bool:
        target = node.inputs[0].owner if type(node.op) in ASSIGNING else None
        return target is not None and type(target.op) is pt.basic.AllocEmpty

    joined = ancestors(model.deterministics, blockers=model.basic_RVs)
    written = [v.owner.inputs[1] for v in joined if v.owner and written_into_empty(v.owner)]
    return {v.owner.inputs[0] if v.owner and type(v.owner.op) is SpecifyShape else v for v in written}
