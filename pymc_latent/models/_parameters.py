"""Turn the prior or value that a user passes to a function in `pml.models` into a model variable.

The argument may be None for the default prior, numbers, a `.dist()`, or an expression.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorVariable

from pymc_latent._compat import change_dist_size, default_transform, is_random
from pymc_latent.data.arguments import check_choice
from pymc_latent.data.table import Array
from pymc_latent.distributions.ascending import Ascending
from pymc_latent.distributions.state_equation import as_float
from pymc_latent.models._scope import check_unused, dims_shape
from pymc_latent.sampling.default_priors import note_default

Prior: TypeAlias = Any
"""None, a number or array, a `.dist()`, a variable or expression of the model, or a list of these."""


@dataclass(frozen=True)
class Domain:
    """The set of values that a parameter may take: a description for error messages, and a membership test."""

    words: str
    contains: Callable[[Array], Any]


REAL = Domain("finite", np.isfinite)
POSITIVE = Domain("positive", lambda value: value > 0)
NON_NEGATIVE = Domain("zero or positive", lambda value: value >= 0)
CORRELATION = Domain("strictly between -1 and 1", lambda value: abs(value) < 1)


def parameter(
    name: str,
    given: Prior,
    default: Any,
    *,
    dims: tuple[str, ...] = (),
    domain: Domain = REAL,
    keyword: str | None = None,
    ordered: Ascending | None = None,
) -> TensorVariable:
    """Declare the model parameter `name` from `given`, the prior or value that the user passed for it.

    If `given` is None, the prior is `default()`. A `.dist()` becomes a free variable, and a number or an expression
    becomes a `Deterministic`. In an expression of one `.dist()`, such as `2 * pm.Beta.dist(20, 1.5) - 1`, that
    `.dist()` becomes the free variable `{name}_raw`.

    A list that holds priors or None is declared entry by entry, as `{name}_{i}`. `default` must then be a
    `functools.partial` whose keywords broadcast to the parameter's shape. `keyword` is the name of the user's argument
    if that differs from `name`, as it does for such an entry.

    `ordered` is a transform that constrains the entries of a `.dist()` to ascend.
    """
    model, shape = pm.modelcontext(None), dims_shape(dims)
    if isinstance(given, Variable) and model.root.named_vars.get(model.name_for(name)) is given:
        check_shape(name, given.type.shape, shape)
        return broadcast(given, shape)
    check_unused(model.name_for(name))
    if given is None:
        given = default()
        note_default(model, name, keyword or name, default)
    if _is_mixed(given) and len(shape) > 1:
        given = as_float(name, given)
    if _is_mixed(given):
        value = _stack_entries(name, given, default, shape, domain)
    elif (numbers := fixed_value(name, given)) is not None:
        numbers = _in_order(name, given, numbers, dims)
        check_shape(name, numbers.shape, shape)
        if not np.all(np.isfinite(numbers)):
            raise ValueError(f"{name} must be finite, but it is fixed at {numbers}.")
        if not np.all(domain.contains(numbers)):
            raise ValueError(f"{name} must be {domain.words}, but it is fixed at {numbers}.")
        # In a copy of the model, a bare constant would become the deterministic itself, and PyMC 5 cannot predict then.
        value = pt.as_tensor(np.broadcast_to(numbers, shape).copy()).copy()
    else:
        check_shape(name, given.type.shape, shape)
        match _unregistered(name, given):
            case []:
                value = broadcast(given, shape)
            case [dist] if dist is given:
                _check_centre(name, dist, domain)
                return _register(name, dist, dims, ordered)
            case [dist]:
                check_shape(name, dist.type.shape, shape)
                value = _substitute(given, dist, _register(f"{name}_raw", dist, dims))
            case _:
                raise ValueError(
                    f"{name} is an expression of several `.dist()`s. Declare them as variables of an "
                    "enclosing model, and pass the expression of those."
                )
    return pm.Deterministic(name, value, dims=dims or None)


def optional(name: str, given: Prior, default: Any, *, dims: tuple[str, ...] = ()) -> TensorVariable | None:
    """Declare a parameter that the user can omit: `False` returns None, and `True` selects the default prior."""
    if given is False:
        return None
    return parameter(name, None if given is True else given, default, dims=dims)


def refuse_unused(reason: str, **given: Prior) -> None:
    """Raise a ValueError if the user gave a value for a parameter that this model does not have.

    `reason` completes the message, as in "without X".
    """
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} was given, but the model has no such parameter {reason}.")


def check_errors(errors: str, **degrees_of_freedom: Prior) -> None:
    """Raise a ValueError unless `errors` is "t", or is "normal" and the user gave no degrees of freedom."""
    check_choice(errors, "errors", "normal", "t")
    if errors == "normal":
        refuse_unused("without errors='t'", **degrees_of_freedom)


def fixed_value(name: str, given: Prior) -> Array | None:
    """Return the value at which the user fixed a parameter, as a float array, or None if it is not fixed.

    `given` is the user's argument for the parameter `name`. It is not fixed if it is None, a prior or an expression.
    """
    if isinstance(given, Constant):
        given = given.data
    if given is None or isinstance(given, Variable) or _is_mixed(given):
        return None
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be None, a number or array, a `.dist()` or a variable of the model, not {given!r}."
        ) from error


def is_dist(given: Prior) -> bool:
    """Return whether `given` is an unnamed random variable, as made by `.dist()`."""
    return isinstance(given, Variable) and is_random(given) and given.name is None


def normal_parameters(given: Prior) -> list[TensorVariable] | None:
    """Return the mean and standard deviation of a `pm.Normal.dist()`, or None for anything else."""
    if is_dist(given) and isinstance(given.owner.op, pm.Normal.rv_type):
        # PyTensor 2 holds a literal in the narrowest type that fits it, in which its square would overflow.
        return [value.astype("float64") for value in given.owner.op.dist_params(given.owner)]
    return None


def _check_centre(name: str, dist: TensorVariable, domain: Domain) -> None:
    """Raise a ValueError if an unbounded prior is centred outside the values that the parameter may take.

    The likelihood truncates such a prior to `domain`, but sampling starts at the prior's centre.
    """
    if domain is REAL or default_transform(dist) is not None:
        return
    centre = support_point(dist)
    if not any(map(is_random, ancestors([centre]))):
        value = centre.eval(mode="FAST_COMPILE")
        if not all(np.all(domain.contains(np.nextafter(value, side))) for side in (-np.inf, np.inf)):
            raise ValueError(f"{name} must be {domain.words}, but its prior is centred at {value}. Truncate it.")


def _is_mixed(given: Prior) -> bool:
    """Return whether `given` is a list that holds a prior, an expression or None, and not only numbers."""
    return isinstance(given, list | tuple) and any(
        entry is None or isinstance(entry, Variable) or _is_mixed(entry) for entry in given
    )


def _stack_entries(name: str, entries: Any, default: Any, shape: tuple[int, ...], domain: Domain) -> TensorVariable:
    if (len(entries),) != shape:
        raise ValueError(f"{name} must have shape {shape}, but it is a list of {len(entries)}.")
    stacked = []
    for i, entry in enumerate(entries):
        keywords = {key: np.broadcast_to(value, shape)[i] for key, value in default.keywords.items()}
        stacked.append(parameter(f"{name}_{i}", entry, partial(default.func, **keywords), domain=domain, keyword=name))
    return pt.stack(stacked)


def _in_order(name: str, given: Prior, numbers: Array, dims: tuple[str, ...]) -> Array:
    """Reorder the values of a labelled `pd.Series` to match the coordinates of the parameter's dimension."""
    if not isinstance(given, pd.Series) or len(dims) != 1 or isinstance(given.index, pd.RangeIndex):
        return numbers
    labels = [str(label) for label in pm.modelcontext(None).coords[dims[0]]]
    if sorted(given.index.map(str)) != sorted(labels):
        raise ValueError(f"{name} is labelled {given.index.tolist()}, but its entries are {labels}.")
    return numbers[given.index.map(str).get_indexer(labels)]


def check_shape(name: str, found: tuple[int | None, ...], shape: tuple[int, ...]) -> None:
    """Raise a ValueError unless the shape `found` broadcasts to `shape`. None stands for an unknown length."""
    pairs = zip(reversed(found), reversed(shape), strict=False)
    if len(found) > len(shape) or any(length not in (None, 1, wanted) for length, wanted in pairs):
        wanted = f"have shape {shape}" if shape else "be a scalar"
        raise ValueError(f"{name} must {wanted}, but it has shape {found}.")


def broadcast(value: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """Broadcast the tensor `value` to `shape`, or return it unchanged if it already has that shape."""
    full = value.ndim == len(shape) and all(
        found != 1 or wanted == 1 for found, wanted in zip(value.type.shape, shape, strict=True)
    )
    return value if full else pt.broadcast_to(value, shape)


def _unregistered(name: str, expression: TensorVariable) -> list[TensorVariable]:
    """Return the unnamed random variables (`.dist()`s) on which `expression` depends.

    Raise a ValueError if it depends on a variable of another model.
    """
    known = set(pm.modelcontext(None).root.basic_RVs)
    for variable in ancestors([expression], blockers=known):
        if is_random(variable) and variable.name is not None and variable not in known:
            raise ValueError(
                f"{name} uses the variable {variable.name!r} of another model. Call the factory inside "
                "that model's `with` block, or pass a `.dist()`."
            )
    reached = walk([expression], lambda v: v.owner.inputs if v.owner and not is_random(v) else None)
    return [variable for variable in reached if is_dist(variable)]


def _register(
    name: str, dist: TensorVariable, dims: tuple[str, ...], ordered: Ascending | None = None
) -> TensorVariable:
    """Add a copy of the prior `dist` to the model as the free variable `name`, resized to `dims`.

    Copying lets one `.dist()` serve as the prior of several parameters.
    """
    shape = dims_shape(dims)
    batch = shape[: len(shape) - dist.owner.op.ndim_supp]
    rv, options = change_dist_size(dist, batch), {}
    if ordered is not None:
        options = {
            "transform": ordered if default_transform(rv) is None else Ascending(1.0, ordered.column, ordered.start)
        }
    return pm.modelcontext(None).register_rv(rv, name, dims=dims or None, **options)


def _substitute(expression: TensorVariable, old: TensorVariable, new: TensorVariable) -> TensorVariable:
    if new.type == old.type:
        return graph_replace(expression, {old: new})
    return vectorize_graph(expression, {old: new})
