"""The normal or Student-t errors of a linear equation, as a matrix times independent shocks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pymc_latent.distributions.linear_ops import Decorrelate
from pymc_latent.graph.expression import Expr, Floats
from pymc_latent.results.time.families import DistSpec, Parameter
from pymc_latent.results.time.future import Future
from pymc_latent.terms.families import Family, family

# The parameters of each family, in PyMC's order. A log-normal is normal in the logarithm.
ROLES = {
    Family.NORMAL: ("location", "scale"),
    Family.LOG_NORMAL: ("location", "scale"),
    Family.STUDENT_T: ("nu", "location", "scale"),
    Family.MV_NORMAL: ("location", "covariance"),
    Family.MV_STUDENT_T: ("nu", "location", "covariance"),
    Family.TRIANGULAR_NORMAL: ("location", "unmixing", "scale"),
    Family.TRIANGULAR_STUDENT_T: ("location", "unmixing", "scale", "nu"),
}


class NoiseDraws(NamedTuple):
    """The errors mixing @ (scale * z) at each draw, time and vector. An axis of draws or times may have length 1.

    The shocks z are standard normal, or Student-t. The shocks of a vector share one latent scale if `nu` has one entry.
    """

    mixing: Floats  # (draws, times, vectors, m, shocks)
    scale: Floats  # (draws, times, vectors, shocks)
    nu: Floats | None  # (draws, times, vectors, 1 or shocks)

    def of(self, draws: slice) -> "NoiseDraws":
        nu = None if self.nu is None else of_draws(self.nu, draws)
        return NoiseDraws(of_draws(self.mixing, draws), of_draws(self.scale, draws), nu)

    def errors(self, shocks: Floats) -> Floats:
        """Return the errors (draws, times, vectors, m) that `shocks` (draws, times, vectors, shocks) cause."""
        return (self.mixing @ (self.scale * shocks)[..., None])[..., 0]

    def effects(self, weights: Floats) -> Floats:
        """Return each shock's effects on k sums of the errors, whose `weights` are (draws, times, vectors, m, k)."""
        return self.scale[..., None] * (self.mixing.mT @ weights)

    def with_unit_variance(self) -> "NoiseDraws | None":
        """Return the same errors in terms of shocks with variance one, or None if some have no variance."""
        if self.nu is None:
            return self
        if (self.nu <= 2).any():
            return None
        return NoiseDraws(self.mixing, self.scale * np.sqrt(self.nu / (self.nu - 2)), None)


@dataclass(frozen=True, eq=False)
class Noise:
    """The distribution of an equation's errors, which form independent vectors at each time.

    Each field has the axes (times, vectors, ...), with one time if it is constant. The errors are `scale * z`, or have
    the `covariance`. They are then multiplied by any `loading`, or by the inverse transpose of any `unmixing`.
    """

    scale: Expr | None = None
    covariance: Expr | None = None
    loading: Expr | None = None
    unmixing: Expr | None = None
    nu: Expr | None = None

    @property
    def parts(self) -> dict[str, Expr]:
        return {each.name: part for each in fields(self) if (part := getattr(self, each.name)) is not None}

    @property
    def varies(self) -> bool:
        return any(part.shape[0] > 1 for part in self.parts.values())

    @property
    def vectors(self) -> int:
        return next(iter(self.parts.values())).shape[1]

    def of_vectors(self, vectors: Any) -> "Noise":
        return Noise(**{key: part[:, vectors] for key, part in self.parts.items()})

    def at(self, times: Any) -> "Noise":
        """Return the noise at the positions `times`, an array."""
        return Noise(**{key: part[times] if part.shape[0] > 1 else part for key, part in self.parts.items()})

    def evaluate(self, future: Future) -> NoiseDraws:
        values = {key: future.values(part) for key, part in self.parts.items()}
        if "covariance" in values:
            mixing: Any = _root(values["covariance"])
            scale = np.ones((1, 1, *mixing.shape[2:-1]))
        else:
            scale = values["scale"]
            mixing = np.linalg.inv(values["unmixing"]).mT if "unmixing" in values else np.ones((1,) * 5)
        return NoiseDraws(values["loading"] @ mixing if "loading" in values else mixing, scale, values.get("nu"))


def location_and_noise(spec: DistSpec, axis: int, parameters: Sequence[Expr]) -> tuple[Expr, Noise]:
    """Return the location (times, vectors, m) and the noise of a distribution in one of the families `ROLES`.

    `parameters` holds the values of its parameters at some times, and `axis` is its time axis.
    """
    parts = {}
    for role, argument, value in zip(ROLES[family(spec.dist)], spec.arguments, parameters, strict=True):
        assert isinstance(argument, Parameter)  # these families contain no other distribution
        part = by_time(value, spec.batch, axis, argument.core)
        parts[role] = part if argument.core else part[..., None]
    return parts.pop("location"), Noise(**parts)


def by_time(value: Expr, batch: Sequence[int], axis: int, core: Sequence[int] = ()) -> Expr:
    """Arrange a parameter that broadcasts against (*batch, *core) as (times, vectors, *core). Time is `batch[axis]`."""
    ids = value.ids.reshape((1,) * (len(batch) + len(core) - value.ids.ndim) + value.shape)
    ids = np.moveaxis(ids, axis, 0)
    ids = np.broadcast_to(ids, (len(ids), *batch[:axis], *batch[axis + 1 :], *core))
    return Expr(value.graph, ids.reshape(len(ids), -1, *core))


def of_draws(values: Floats, draws: slice) -> Floats:
    """Select some draws of an array whose first axis runs over the draws, or has length 1 if they are all equal."""
    return values if len(values) == 1 else values[draws]


def _root(covariance: Floats) -> Floats:
    """Return the lower triangular square roots of covariance matrices, which may be singular."""
    try:
        return np.asarray(np.linalg.cholesky(covariance), np.float64)
    except np.linalg.LinAlgError:
        inverse, variances = Decorrelate().compute(covariance)
        if not (variances >= 0).all():
            raise ValueError("A covariance matrix of the model is not positive semi-definite at some draw.") from None
        return np.linalg.inv(inverse) * np.sqrt(variances)[..., None, :]
