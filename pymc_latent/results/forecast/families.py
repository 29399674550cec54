"""Draw the future of a variable whose entries are independent over time, given their parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar import Second
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pymc_latent._compat import distribution_arguments, imputed_parameter, is_random, rebuild_distribution
from pymc_latent.distributions.gaussian import draw_noise
from pymc_latent.graph.expression import Floats
from pymc_latent.results.forecast.future import Future
from pymc_latent.terms.families import Family, family


@dataclass(frozen=True)
class Parameter:
    """A tensor that broadcasts to some batch axes, followed by axes of the lengths `core`."""

    tensor: Any
    core: tuple[int, ...]


@dataclass(frozen=True)
class Law:
    """A distribution, the lengths of its batch axes, and its parameters and components."""

    dist: Any
    batch: tuple[int, ...]
    arguments: "list[Parameter | Law]"

    def parameters(self) -> list[tuple[Any, int]]:
        """Each tensor, with the number of leading axes that broadcasting adds to it."""
        found = []
        for part in self.arguments:
            if isinstance(part, Law):
                found += part.parameters()
            else:
                found.append((part.tensor, len(self.batch) + len(part.core) - part.tensor.ndim))
        return found


def read_law(future: Future, dist: Any, whole: tuple[int, ...] | None = None) -> Law:
    """`whole` is the shape of a partly observed variable, of which `dist` holds the missing entries."""
    shape = future.now.shape(dist.owner.op.make_node(*dist.owner.inputs).outputs[dist.index])
    shape = shape if whole is None else whole
    batch = shape[: len(shape) - dist.owner.op.ndim_supp]
    arguments: list[Parameter | Law] = []
    for tensor, rank in distribution_arguments(dist):
        tensor = tensor if whole is None else imputed_parameter(tensor)
        if is_random(tensor) and tensor not in future.model.basic_RVs:
            arguments.append(read_law(future, tensor))
        else:
            core = future.now.shape(tensor)[tensor.ndim - rank :]
            arguments.append(Parameter(_before_broadcast(tensor), core))
    return Law(dist, batch, arguments)


def time_axis(future: Future, law: Law, owner: str) -> int | None:
    """The axis along which some parameter grows with the series."""
    for tensor, added in law.parameters():
        if (axis := future.growing_axis(tensor, owner)) is not None:
            return axis + added
    return None


def draw_ahead(future: Future, law: Law, axis: int, owner: str) -> Floats:
    """Draws with `steps` entries along `axis`."""
    if axis >= len(law.batch):
        raise NotImplementedError(f"its {type(law.dist.owner.op).__name__} ties all the times together")
    op, kind, size = law.dist.owner.op, family(law.dist), _size(future, law, axis)
    if not isinstance(op, RandomVariable) and kind is not Family.CENSORED:
        return pm.draw(_rebuilt(future, law, axis, owner), random_seed=future.rng, mode="FAST_COMPILE")
    values = [
        draw_ahead(future, part, axis, owner) if isinstance(part, Law) else _numbers(future, law, part, axis, owner)
        for part in law.arguments
    ]
    if kind is Family.CENSORED:
        return np.clip(*values).astype(law.dist.dtype)
    if kind is Family.MV_NORMAL:  # NumPy's own draw refuses a singular covariance
        return values[0] + draw_noise(future.rng, owner, values[1], size)
    return np.asarray(op.rng_fn(future.rng, *values, size), dtype=law.dist.dtype)


def _size(future: Future, law: Law, axis: int) -> tuple[int, ...]:
    return (future.count, *law.batch[:axis], future.steps, *law.batch[axis + 1 :])


def _numbers(future: Future, law: Law, parameter: Parameter, axis: int, owner: str) -> Floats:
    tensor, core = parameter.tensor, parameter.core
    added = len(law.batch) + len(core) - tensor.ndim
    values = future.ahead(tensor, axis - added if axis >= added else None, owner)
    values = values.reshape(len(values), *[1] * added, *values.shape[1:])
    values = np.broadcast_to(values, values.shape[: 1 + len(law.batch)] + core)
    return values.astype("float64" if "float" in tensor.dtype else tensor.dtype)


def _rebuilt(future: Future, law: Law, axis: int, owner: str) -> Any:
    arguments = [
        _rebuilt(future, part, axis, owner)
        if isinstance(part, Law)
        else pt.constant(_numbers(future, law, part, axis, owner))
        for part in law.arguments
    ]
    return rebuild_distribution(law.dist.owner.op, arguments, _size(future, law, axis))


def _before_broadcast(tensor: Any) -> Any:
    """Undo an explicit broadcast, whose lengths are those of the data."""
    while tensor.owner is not None and tensor.name is None:
        op = tensor.owner.op
        if type(op) is Alloc:
            tensor = tensor.owner.inputs[0]
        elif type(getattr(op, "scalar_op", None)) is Second:
            tensor = tensor.owner.inputs[1]
        else:
            break
    return tensor
