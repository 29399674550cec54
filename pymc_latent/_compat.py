"""Every difference between PyMC 5 and 6, and every use of their private names."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import _default_transform
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import constant_fold
from pytensor.tensor.random.op import RandomVariable

PYMC6 = int(pm.__version__.split(".")[0]) >= 6


def default_transform(rv: Any) -> Any:
    """The transform that maps the real line onto a distribution's support, or None."""
    return _default_transform(rv.owner.op, rv)


def symbolic_shape(rv: Any) -> list[Any]:
    """The shape of a distribution, in terms of its parameters."""
    op, node = rv.owner.op, rv.owner
    if isinstance(op, RandomVariable):
        return list(op._infer_shape(op.size_param(node), op.dist_params(node)))
    return [pt.as_tensor(length) for length in constant_fold(tuple(rv.shape), raise_not_constant=False)]


def untransformed_log_densities(model: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """PyMC's own log-density of each variable and potential, and the inputs that stand for free variables."""
    values = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    everything = values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    # Equal data can be one object, and each density needs a key of its own.
    everything |= {rv: everything[rv].copy() for rv in model.observed_RVs}
    by_value = conditional_logp(everything, warn_rvs=False)
    densities = {rv: by_value[value] for rv, value in everything.items()}
    potentials = replace_rvs_by_values(model.potentials, rvs_to_values=everything)
    return densities | dict(zip(model.potentials, potentials, strict=True)), values


def starting_values(model: Any, overrides: Mapping[Any, Any] | None, seed: int) -> dict[str, Any]:
    """The untransformed point where `pm.sample` would start, before any jitter."""
    make = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides, return_transformed=False)
    return make(seed)


def starting_expressions(model: Any) -> list[Any]:
    """The same for each free variable, as a graph that has not been compiled."""
    return pm.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )


def wishart_scale(node: Any) -> tuple[Any, Any] | None:
    """The degrees of freedom and scale matrix of `pm.Wishart`, which only PyMC 6 can sample."""
    if not PYMC6:
        return None
    nu, root = node.op.dist_params(node)
    return nu, root @ root.mT


def pymc_choices(model: Any, steps: list[Any]) -> dict[type, list[Any]]:
    """The step classes that PyMC picks for the value variables that `steps` leave."""
    return pm.sampling.mcmc.assign_step_methods(model, steps or None)[1]


def build_pymc_steps(model: Any, steps: list[Any]) -> list[Any]:
    """PyMC's own steps for the variables that `steps` leave."""
    built = pm.sampling.mcmc.instantiate_steppers(model, steps=[], selected_steps=pymc_choices(model, steps))
    return built if isinstance(built, list) else [built]


def sampling_result(
    model: Any, posterior: dict[str, Any], stats: dict[str, Any], attrs: dict[str, Any]
) -> Any:
    """What `pm.sample` returns, around arrays of shape (chain, draw, ...) that are not copied."""
    coords, dims = pm.backends.arviz.coords_and_dims_for_inferencedata(model)
    options = {"inference_library" if PYMC6 else "library": pm, "coords": coords, "attrs": attrs}
    groups = {
        "posterior": pm.backends.arviz.dict_to_dataset(posterior, dims=dims, **options),
        "sample_stats": pm.backends.arviz.dict_to_dataset(stats, dims=None, **options),
    }
    converter = getattr(pm.backends.arviz, "DataTreeConverter" if PYMC6 else "InferenceDataConverter")
    data = converter(model=model, prior={})
    groups |= {
        "observed_data": data.observed_data_to_xarray(),
        "constant_data": data.constant_data_to_xarray(),
    }
    return from_groups({name: group for name, group in groups.items() if group is not None and len(group)})


def from_groups(groups: dict[str, Any]) -> Any:
    """An `InferenceData` on PyMC 5, a `DataTree` on PyMC 6."""
    return xr.DataTree.from_dict(groups) if PYMC6 else az.InferenceData(**groups)


def to_groups(result: Any) -> dict[str, Any]:
    """The groups of a result, as `Dataset`s."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return {name: result[name] for name in result.groups()}


def partial_result(model: Any, traces: list[Any], tune: int) -> Any:
    """The draws after tuning that PyMC's unfinished traces hold, or None."""
    traces = [trace for trace in traces if len(trace) > tune]
    if not traces:
        return None
    length = min(map(len, traces))
    return pm.to_inference_data(pm.backends.base.MultiTrace([t[tune:length] for t in traces]), model=model)
