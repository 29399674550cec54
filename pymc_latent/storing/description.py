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
from pymc_latent.storing.calls import RepeatableCall, repeatable_calls
from pymc_latent.storing.priors import Unstorable
from pymc_latent.storing.values import from_plain, to_plain

ATTRIBUTE = "pymc_latent_model"
_FORMAT = 1


@dataclass(frozen=True, eq=False)
class ModelDescription:
    """The calls that build a model, or the `obstacle` to building it. `densities` are by variable, at `point`."""

    calls: tuple[RepeatableCall, ...] = ()
    obstacle: str = ""
    digest: str = ""
    point: dict[str, Any] = field(default_factory=dict)
    densities: dict[str, float] = field(default_factory=dict)

    @staticmethod
    def read(text: str) -> "ModelDescription":
        """Read the attribute of a result. Raise a `ValueError` if it is damaged, or names anything but data."""
        try:
            stored = json.loads(text)
            if (version := stored.pop("format")) != _FORMAT:
                raise ValueError(f"it has format {version}, from a later release")
            fields = {key: from_plain(value) for key, value in stored.items()}
            calls = tuple(RepeatableCall(**call) for call in fields.pop("calls", ()))
            return ModelDescription(calls, **fields)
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
    try:
        if obstacle := added_variable(model):
            raise Unstorable(obstacle)
        fields = {"calls": [_plain_call(call) for call in calls], "digest": graph_digest(model)}
        if structure is not None and point is not None:
            fields |= {"point": to_plain(point), "densities": to_plain(log_densities(structure, point))}
    except Unstorable as reason:
        fields = {"obstacle": str(reason)}
    return {ATTRIBUTE: json.dumps({"format": _FORMAT} | fields, separators=(",", ":"))}


def added_variable(model: Any) -> str:
    """Return a clause that names a variable of the model which no factory declared, or "" if there is none."""
    declared = {name for call in repeatable_calls(model) for name in call.variables}
    added = [name for name in model.root.named_vars if name not in declared]
    return f"the model has the variable {added[0]!r}, which no factory declared" if added else ""


def _plain_call(call: RepeatableCall) -> Any:
    arguments = []
    for key, value in call.arguments.items():
        try:
            arguments.append([key, to_plain(value)])
        except Unstorable as kind:
            raise Unstorable(f"the argument `{key}` of `{call.factory}` is {kind}") from None
    rest = to_plain({"factory": call.factory, "decisions": call.decisions, "dim": call.dim})
    return {"dict": [*rest["dict"], ["arguments", {"dict": arguments}]]}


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
