"""Forecast a variable whose entries are independent over time given their parameters, such as the observations."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Second
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pymc_latent._compat import distribution_arguments, imputed_parameter, is_random, rebuild_distribution
from pymc_latent.data.notices import warn
from pymc_latent.distributions.gaussian import draw_noise
from pymc_latent.distributions.triangular_normal import TriangularNormal, TriangularStudentT
from pymc_latent.graph.expression import Floats
from pymc_latent.results.time.future import Future, Window
from pymc_latent.terms.families import Family, family

_LARGEST_RATE = 1e15  # NumPy refuses to draw counts that come near the largest integer
# The families that are symmetric around a location, and its position among their parameters.
LOCATIONS = {
    Family.NORMAL: 0,
    Family.LAPLACE: 0,
    Family.STUDENT_T: 1,
    Family.MV_NORMAL: 0,
    Family.MV_STUDENT_T: 1,
    Family.TRIANGULAR_NORMAL: 0,
    Family.TRIANGULAR_STUDENT_T: 0,
}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a distribution that is being forecast.

    `core` is the shape of a single value: () for a scalar, (k, k) for a covariance matrix. Any earlier axes of `tensor`
    broadcast against the distribution's batch axes.
    """

    tensor: Any
    core: tuple[int, ...]


@dataclass(frozen=True)
class DistSpec:
    """A PyMC distribution broken into its batch shape and arguments, so that it can be redrawn at future times.

    An argument is a parameter, or a nested distribution such as the one inside `pm.Censored`.
    """

    dist: Any
    batch: tuple[int, ...]
    arguments: "list[Parameter | DistSpec]"

    def parameters(self) -> list[tuple[Any, int]]:
        """Return the distribution's parameter tensors, each with the offset that aligns its axes with the variable's.

        Parameters of nested distributions, such as the one inside `pm.Censored`, are included. Each pair holds a tensor
        and the number k of leading axes that broadcasting would add to it. So the tensor's batch axis i, which may be
        time, is the distribution's axis i + k.
        """
        found = []
        for part in self.arguments:
            if isinstance(part, DistSpec):
                found += part.parameters()
            else:
                found.append((part.tensor, len(self.batch) + len(part.core) - part.tensor.ndim))
        return found


def read_spec(future: Future, dist: Any, whole: tuple[int, ...] | None = None) -> DistSpec:
    """Break the random variable `dist` into its batch shape and arguments, to redraw it at future times.

    If `dist` holds only the missing entries of a partly observed variable, `whole` is that variable's full shape.
    """
    shape = future.now.shape(dist) if whole is None else whole
    batch = shape[: len(shape) - dist.owner.op.ndim_supp]
    arguments: list[Parameter | DistSpec] = []
    for tensor, rank in distribution_arguments(dist):
        tensor = tensor if whole is None else imputed_parameter(tensor)
        if is_random(tensor) and tensor not in future.model.basic_RVs:
            arguments.append(read_spec(future, tensor))
        else:
            core = future.now.shape(tensor)[tensor.ndim - rank :]
            arguments.append(Parameter(before_broadcast(tensor), core))
    return DistSpec(dist, batch, arguments)


def time_axis(future: Future, spec: DistSpec, owner: str) -> int | None:
    """Return the index of a distribution's time axis, or None if none of its parameters varies over time.

    It is the axis along which a parameter gets longer when the model is extended by the forecast steps. `owner` is the
    variable's name, for error messages.
    """
    for tensor, added in spec.parameters():
        if (axis := future.growing_axis(tensor, owner)) is not None:
            return axis + added
    return None


def parameter_axes(spec: DistSpec, axis: int) -> list[tuple[Any, int | None]]:
    """Return each parameter of a distribution whose time axis is `axis`, with its own time axis or None."""
    if axis >= len(spec.batch):
        raise NotImplementedError(f"its {type(spec.dist.owner.op).__name__} ties all the times together")
    found: list[tuple[Any, int | None]] = []
    for part in spec.arguments:
        if isinstance(part, DistSpec):
            found += parameter_axes(part, axis)
        else:
            found.append((part.tensor, _own_axis(spec, part, axis)))
    return found


def with_location(spec: DistSpec, tensor: Any = None) -> DistSpec:
    """Return a distribution of one of the families `LOCATIONS`, centred on `tensor`, or by default on zero."""
    arguments, old = list(spec.arguments), _location(spec)
    tensor = pt.constant(np.zeros(old.core)) if tensor is None else tensor
    arguments[LOCATIONS[family(spec.dist)]] = Parameter(tensor, old.core)
    return replace(spec, arguments=arguments)


def with_mixing(spec: DistSpec, mean: Any, U: Any) -> DistSpec:
    """Return the distribution of y (times, m), if `(y - mean) @ U` has the independent normal or t entries `spec`."""
    times, m = spec.batch
    *nu, _, scale = (tensor for tensor, _ in spec.parameters())
    tensors = [before_broadcast(mean), U, scale, *nu]
    dist = (TriangularStudentT if nu else TriangularNormal).dist(*tensors)
    return DistSpec(dist, (times,), [Parameter(tensor, (m, m) if tensor is U else (m,)) for tensor in tensors])


def draw_location(window: Window, spec: DistSpec, axis: int, owner: str) -> Floats:
    """Return the location of a distribution over the steps of `window`, with the axes of `draw_ahead`."""
    return _numbers(window, spec, _location(spec), axis, owner)


@contextmanager
def naming(variable: Any) -> Iterator[None]:
    """Enter a context that turns a NotImplementedError into a refusal to forecast `variable`."""
    try:
        yield
    except NotImplementedError as error:
        raise ValueError(
            f"Cannot forecast {variable.name!r}: {str(error).rstrip('.')}. Write it with pm.AR, a "
            "random walk, StatePath or a distribution of PyMC's own, or leave it out of `var_names`."
        ) from error


def draw_ahead(window: Window, spec: DistSpec, axis: int, owner: str) -> Floats:
    """Draw future values from a distribution that is independent over time, once for each posterior draw.

    The result has the posterior draws as its first axis. The distribution's own axes follow, with `window.steps`
    entries along its time `axis`. `owner` is the variable's name, for error messages.
    """
    op, kind, size = spec.dist.owner.op, family(spec.dist), _size(window, spec, axis)
    if not isinstance(op, RandomVariable) and kind is not Family.CENSORED:
        return pm.draw(_rebuilt(window, spec, axis, owner), random_seed=window.rng, mode="FAST_COMPILE")
    values = [
        draw_ahead(window, part, axis, owner)
        if isinstance(part, DistSpec)
        else _numbers(window, spec, part, axis, owner)
        for part in spec.arguments
    ]
    if kind is Family.CENSORED:
        return np.clip(*values).astype(spec.dist.dtype)
    if kind is Family.MV_NORMAL:  # NumPy's own draw refuses a singular covariance
        return values[0] + draw_noise(window.rng, owner, values[1], size)
    if kind in (Family.POISSON, Family.NEGATIVE_BINOMIAL):
        values = _within_range(values, owner)
    try:
        return np.asarray(op.rng_fn(window.rng, *values, size), dtype=spec.dist.dtype)
    except ValueError as error:
        raise ValueError(
            f"Cannot forecast {owner!r}: in some draws, its future parameters are not valid ({error}). Write them so "
            "that they are valid whatever the series does, as `exp` keeps a scale positive."
        ) from error


def _within_range(parameters: list[Floats], owner: str) -> list[Floats]:
    """Bound the Poisson's (mean,) or the negative binomial's (n, p) so that the counts fit in integers, and warn."""
    *n, last = (values.astype(float) for values in parameters)
    # NumPy's own test allows for ten standard deviations of the gamma-distributed rate.
    bounded = (
        np.fmax(last, 1 / (1 + _LARGEST_RATE / (n[0] + 10 * np.sqrt(n[0])))) if n else np.fmin(last, _LARGEST_RATE)
    )
    if (share := np.mean(bounded != last)) > 0:
        warn(
            f"The forecast of {owner!r} explodes: {100 * share:.2g}% of its rates were cut to about {_LARGEST_RATE:g}, "
            "so its mean is meaningless. Use its quantiles, forecast fewer steps, or drop or damp the slope."
        )
    return [*n, bounded]


def _location(spec: DistSpec) -> Any:
    return spec.arguments[LOCATIONS[family(spec.dist)]]


def _own_axis(spec: DistSpec, parameter: Parameter, axis: int) -> int | None:
    added = len(spec.batch) + len(parameter.core) - parameter.tensor.ndim
    return axis - added if axis >= added else None


def _size(window: Window, spec: DistSpec, axis: int) -> tuple[int, ...]:
    return (window.count, *spec.batch[:axis], window.steps, *spec.batch[axis + 1 :])


def _numbers(window: Window, spec: DistSpec, parameter: Parameter, axis: int, owner: str) -> Floats:
    tensor, core = parameter.tensor, parameter.core
    added = len(spec.batch) + len(core) - tensor.ndim
    values = window.ahead(tensor, _own_axis(spec, parameter, axis), owner)
    values = values.reshape(len(values), *[1] * added, *values.shape[1:])
    values = np.broadcast_to(values, values.shape[: 1 + len(spec.batch)] + core)
    return values.astype("float64" if "float" in tensor.dtype else tensor.dtype)


def _rebuilt(window: Window, spec: DistSpec, axis: int, owner: str) -> Any:
    arguments = [
        _rebuilt(window, part, axis, owner)
        if isinstance(part, DistSpec)
        else pt.constant(_numbers(window, spec, part, axis, owner))
        for part in spec.arguments
    ]
    return rebuild_distribution(spec.dist.owner.op, arguments, _size(window, spec, axis))


def before_broadcast(tensor: Any) -> Any:
    """Strip explicit broadcasts from `tensor`, since they fix its length at that of the fitted data."""
    while tensor.owner is not None and tensor.name is None:
        op = tensor.owner.op
        if type(op) is Alloc:
            tensor = tensor.owner.inputs[0]
        elif type(getattr(op, "scalar_op", None)) is Second:
            tensor = tensor.owner.inputs[1]
        else:
            break
    return tensor
