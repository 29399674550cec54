"""The description of a factory's model that a result carries, as JSON in an attribute of its posterior.

It holds the factories' calls, or the reason why the model cannot be built from them. It also holds two checks, since a
later release may build another model from the same call: a digest of the graph, and for when that differs, each
variable's log-density at one of the draws.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_latent.reading.model import Structure
from pymc_latent.storing.calls import RepeatableCall, decisions_of, repeatable_calls
from pymc_latent.storing.priors import Unstorable
from pymc_latent.storing.values import from_plain, to_plain

ATTRIBUTE = "pymc_latent_model"
_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ModelDescription:
    """The calls that build a model, or the `obstacle` to building it, and the `decisions` that they took from the data.

    `densities` are by variable, at `point`.
    """

    calls: tuple[RepeatableCall, ...] = ()
    obstacle: str = ""
    decisions: dict[str, Any] = field(default_factory=dict)
    digest: str = ""
    point: dict[str, Any] = field(default_factory=dict)
    densities: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def read(text: str) -> "ModelDescription":
        """Read the attribute of a result. Raise a `ValueError` if it is damaged, or names anything but data."""
        try:
            stored = json.loads(text)
            if (version := stored["format"]) != _FORMAT:
                raise ValueError(f"it has format {version}, from a later release")
            decisions, point, densities = (_values(stored.get(key, {})) for key in ("decisions", "point", "densities"))
            calls = tuple(
                RepeatableCall(call["factory"], _values(call["arguments"]), decisions, call["dim"])
                for call in stored.get("calls", ())
            )
            obstacle = stored.get("obstacle", "" if calls else "it records no call of a factory")
            return ModelDescription(calls, obstacle, decisions, stored.get("digest", ""), point, densities)
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError, OSError) as error:
            raise ValueError(
                f"The result's description of its model cannot be read: {error}. Pass the model as `model=`."
            ) from error


def describe(model: Any, structure: Structure | None, point: Mapping[str, Any] | None) -> dict[str, str]:
    """Return the attributes that describe a factory's model in its result. Any other model has none.

    `point` is a draw of all the free variables, if there is one, and `structure` is the model as the samplers read it.
    """
    if not (calls := repeatable_calls(model)):
        return {}
    fields: dict[str, Any] = {"format": _FORMAT, "decisions": plain_values(decisions_of(calls))}
    try:
        if change := change_since_calls(model):
            raise Unstorable(change)
        fields |= {"calls": [_plain_call(call) for call in calls], "digest": graph_digest(model)}
        if structure is not None and point is not None:
            fields |= {"point": plain_values(point), "densities": plain_values(log_densities(structure, point))}
    except Unstorable as reason:
        fields["obstacle"] = str(reason)
    return {ATTRIBUTE: json.dumps(fields, separators=(",", ":"))}


def change_since_calls(model: Any) -> str:
    """Return a clause that says how a model differs from what its factories' calls build, or "" if it does not."""
    calls, variables = repeatable_calls(model), model.root.named_vars
    declared = {name for call in calls for name in call.variables}
    if added := [name for name in variables if name not in declared]:
        return f"the model has the variable {added[0]!r}, which no factory declared"
    for name, first in (entry for call in calls for entry in call.data.items()):
        if not np.array_equal(variables[name].get_value(borrow=True), first, equal_nan=True):
            return f"the data {name!r} were set after the factory had built the model"
    return ""


def plain_values(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: to_plain(value) for name, value in values.items()}


def _values(plain: Mapping[str, Any]) -> dict[str, Any]:
    return {name: from_plain(value) for name, value in plain.items()}


def _plain_call(call: RepeatableCall) -> dict[str, Any]:
    arguments = {}
    for key, value in call.arguments.items():
        try:
            arguments[key] = to_plain(value)
        except Unstorable as kind:
            raise Unstorable(f"the argument `{key}` of `{call.factory}` is {kind}") from None
    return {"factory": call.factory, "dim": call.dim, "arguments": arguments}


def graph_digest(model: Any) -> str:
    """Return a hash of a model's variables, operations and numbers. Equal models may yet have different hashes."""
    model, digest = model.root, hashlib.sha256()
    roots = [*model.named_vars.values(), *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
    for variable in ancestors(roots):
        if variable.owner:
            op = variable.owner.op
            digest.update(f"{variable.name} {type(getattr(op, 'scalar_op', op)).__name__}".encode(errors="replace"))
        elif isinstance(variable, Constant | SharedVariable) and hasattr(variable.type, "dtype"):
            value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()


def log_densities(structure: Structure, point: Mapping[str, Any]) -> dict[str, float]:
    """Return the log-density of each of a model's variables and potentials, by name, at a draw of its free ones."""
    sources = [*structure.model.basic_RVs, *structure.model.potentials]
    totals = structure.graph.join(structure.total_of(source) for source in sources)
    values = structure.state_at(point).evaluate(totals)
    return {source.name: float(value) for source, value in zip(sources, values, strict=True)}
