"""Finds the model that belongs to a result: the one given, or else the factory's, which the result builds again."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_latent import models
from pymc_latent.data.notices import collected_warnings, warn
from pymc_latent.reading.model import find_model, read_model
from pymc_latent.storing.calls import RepeatableCall, decisions_of, keeping, repeatable_calls
from pymc_latent.storing.description import (
    ATTRIBUTE,
    ModelDescription,
    change_since_calls,
    graph_digest,
    log_densities,
    plain_values,
)

# It marks a result of `update`, and weighs the changes of the data since the parameters were last drawn or tested.
UPDATE_ATTRIBUTE = "pymc_latent_untested"
_MOST_KEPT = 2
_TOLERANCE = 1e-6  # of a log-density; PyTensor holds some literals in single precision
_PASS_IT = "Pass it as `model=`, or make this call inside `with model:`."
_REBUILT: dict[str, tuple[Any, str]] = {}  # the latest models, each with any warning, by their descriptions


class MissingModel(TypeError, ValueError):
    """The error for a result that comes without a model, and cannot build one."""


def model_of(idata: Any, model: Any = None) -> Any:
    """Return `model`, or the enclosing model, or else the model that the result `idata` describes.

    The last is shared between calls, and must not be changed. It is checked against the model that was sampled. A
    result of `update` prefers it to the enclosing model, which may well hold the earlier data.
    """
    is_updated = UPDATE_ATTRIBUTE in _attributes(idata)
    is_enclosed = pm.Model.get_context(error_if_none=False) is not None
    if model is not None or (is_enclosed and not (is_updated and stands_alone(idata))):
        return with_same_choices(idata, find_model(model)) if is_updated else find_model(model)
    text = _attributes(idata).get(ATTRIBUTE, "")
    if text not in _REBUILT:
        description = description_of(idata)
        with collected_warnings():  # they were given when the model was first built
            model = build(description.calls, description.decisions)
        keep_model(idata, model, _difference(description, model))
    model, caveat = _REBUILT[text]
    if caveat:
        warn(caveat)
    return find_model(model)


def keep_model(idata: Any, model: Any, caveat: str = "") -> None:
    """Let `model_of` return `model` for this result without building it. The model must be one that no user holds."""
    if stands_alone(idata):
        _REBUILT[_attributes(idata)[ATTRIBUTE]] = model, caveat
    for oldest in list(_REBUILT)[:-_MOST_KEPT]:
        del _REBUILT[oldest]


def stands_alone(idata: Any) -> bool:
    """Return whether a result holds the calls that build its model."""
    text = _attributes(idata).get(ATTRIBUTE, "")
    return bool(text) and not ModelDescription.read(text).obstacle


def choices_of(idata: Any) -> dict[str, Any]:
    """Return the choices that the factories of a result's model took from its data, if it records any."""
    return ModelDescription.read(text).decisions if (text := _attributes(idata).get(ATTRIBUTE)) else {}


def same_choices(idata: Any) -> contextlib.AbstractContextManager[None]:
    """Make factories repeat a result's choices in a `with` block, so that its parameters keep their meaning."""
    return keeping(choices_of(idata))


def with_same_choices(idata: Any, model: Any) -> Any:
    """Return `model`, built again under a result's choices if its factories have taken others from their data."""
    calls = repeatable_calls(model)
    if not (own := decisions_of(calls)) or change_since_calls(model):
        return model
    if plain_values(choices := own | choices_of(idata)) == plain_values(own):
        return model
    with collected_warnings():
        return build(calls, choices)


def description_of(idata: Any) -> ModelDescription:
    """Return a result's description of its model. Raise `MissingModel`, with the reason, if it cannot build one."""
    if not (text := _attributes(idata).get(ATTRIBUTE)):
        raise MissingModel(
            "There is no model. A result describes its own only if `pml.sample` drew it from the model of a factory in "
            f"`pml.models`, and not from a copy, in a release that stores models. {_PASS_IT}"
        )
    description = ModelDescription.read(text)
    if description.obstacle:
        raise MissingModel(
            f"There is no model, and the result cannot build it, since {description.obstacle}. {_PASS_IT}"
        )
    return description


def build(calls: Sequence[RepeatableCall], choices: Mapping[str, Any]) -> Any:
    """Make the calls of factories again in one new model, whatever model encloses this call, repeating `choices`."""
    with pm.Model(model=None) as model, keeping(choices):
        for call in calls:
            if call.factory not in models.__all__:
                raise ValueError(f"The result names {call.factory!r}, which is no factory of `pml.models`. {_PASS_IT}")
            getattr(models, call.factory)(**call.arguments)
    return model


def _attributes(idata: Any) -> dict[Any, Any]:
    """Return the attributes of a result's posterior. `idata` may also be that group alone."""
    if hasattr(idata, "posterior"):
        return idata.posterior.attrs
    return idata.attrs if isinstance(idata, xr.Dataset | xr.DataTree) else {}


def _difference(description: ModelDescription, model: Any) -> str:
    """Compare a rebuilt model with the one that was sampled. Return a warning if only priors differ, and else "".

    Forecasts do not depend on the parameters' priors, so those may change between releases. Any other difference raises
    `MissingModel`.
    """
    if graph_digest(model) == description.digest:
        return ""
    changed = _changed_variables(description, model)
    dims = {call.dim for call in description.calls}
    parameters = {rv.name for rv in model.free_RVs if dims.isdisjoint(model.named_vars_to_dims.get(rv.name, ()))}
    parameters &= description.point.keys()
    if others := [name for name in changed if name not in parameters]:
        raise MissingModel(
            f"The result's settings do not build the model that was sampled: {others[0]!r} differs, as it may if "
            f"another release built it. {_PASS_IT} To fit the stored data with this release's model, call `pml.update` "
            "with no new rows."
        )
    return (
        f"This release gives {changed[0]!r} another prior than the one that was sampled. The draws and forecasts keep "
        "the old prior, but `log_evidence` would be wrong. `pml.update` with no new rows samples under the new one."
        if changed
        else ""
    )


def _changed_variables(description: ModelDescription, model: Any) -> list[str]:
    """Return the names of the variables whose shape or log-density is not that of the model that was sampled."""
    point, before = description.point, description.densities
    if different := sorted(before.keys() ^ {v.name for v in (*model.basic_RVs, *model.potentials)}):
        return different if before else [model.observed_RVs[0].name if model.observed_RVs else "y"]
    structure = read_model(model)
    if reshaped := [v.name for v in structure.variables if np.shape(point.get(v.name, ())) != v.leaves.shape]:
        return [f"the shape of {name}" for name in reshaped]
    now = log_densities(structure, point)
    return [name for name in now if not np.isclose(now[name], before[name], _TOLERANCE, _TOLERANCE, equal_nan=True)]
