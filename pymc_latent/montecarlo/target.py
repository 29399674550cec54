"""What a direct sampler draws from: a plain log-density or a PyMC model, behind one interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_latent._compat import compile_at_point, model_labels, posterior_result, recorded_values
from pymc_latent.montecarlo.block import Unconstrained, as_arguments
from pymc_latent.montecarlo.mode import fit_mode
from pymc_latent.montecarlo.proposal import Proposal, SciPyProposal, StudentT


@dataclass(frozen=True)
class Labels:
    """Coords and dims for the variables of a target."""

    coords: dict[str, Any] = field(default_factory=dict)
    dims: dict[str, list[str]] = field(default_factory=dict)

    def posterior(self, variables: Mapping[str, np.ndarray], **attrs: Any) -> Any:
        """Equally weighted draws (n, ...) as one chain in ArviZ's container."""
        chain = {name: values[None] for name, values in variables.items()}
        return posterior_result(chain, self.coords, self.dims, attrs)


class PlainTarget:
    """A vectorised function from points, (n,) or (n, d), to log-densities (n,). Its variable is `x`."""

    labels = Labels()

    def __init__(self, function: Callable[[np.ndarray], Any]) -> None:
        self._function = function

    def logp(self, points: np.ndarray) -> np.ndarray:
        argument = self.variables(points)["x"]
        with np.errstate(all="ignore"):
            values = np.asarray(self._function(argument), dtype=float)
        if values.size != len(points):
            raise ValueError(
                f"The log-density must return one value per point: for points of shape {argument.shape} "
                f"it returned shape {values.shape}."
            )
        return values.reshape(len(points))

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {"x": points[:, 0] if points.shape[1] == 1 else points}

    def proposal(self, frozen: Any) -> Proposal:
        if frozen is None:
            raise TypeError("A plain log-density needs a `proposal`, such as `scipy.stats.t(4)`.")
        return SciPyProposal(frozen)


class ModelTarget:
    """The posterior of a model. A point holds its transformed free variables, flattened in order."""

    def __init__(self, model: Any, owner: str) -> None:
        self._model = model
        self._block = Unconstrained(model, model.value_vars, owner)
        self._point = model.initial_point(random_seed=0)
        self.start = self._block.flatten(self._point)
        self.labels = Labels(*model_labels(model))

    def logp(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([self._block.logp(flat, self._point) for flat in points])

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        outputs = recorded_values(self._model)
        evaluate = compile_at_point(self._model, outputs)
        rows = []
        for flat in points:
            arguments = as_arguments(self._block.insert(flat, self._point), self._block.dtypes)
            rows.append([np.array(value) for value in evaluate(*arguments)])
        return {output.name: np.stack([row[index] for row in rows]) for index, output in enumerate(outputs)}

    def proposal(self, frozen: Any) -> Proposal:
        logp = partial(self._block.logp, point=self._point)
        if frozen is None:
            return StudentT(*fit_mode(logp, self.start))
        proposal = SciPyProposal(frozen, self.start.size)
        proposal.check_covers(logp, self.start, self._block.label)
        return proposal


Target = PlainTarget | ModelTarget


def as_target(target: Any, owner: str) -> Target:
    """Wrap a log-density function, a model, or for None the enclosing model."""
    if target is None or isinstance(target, pm.Model):
        return ModelTarget(pm.modelcontext(target), owner)
    if not callable(target):
        raise TypeError(f"{owner} takes a log-density function or a PyMC model, not {type(target).__name__}.")
    return PlainTarget(target)


def log_ratios(target: Target, proposal: Proposal, points: np.ndarray) -> np.ndarray:
    """Log of target over proposal, at points that the proposal drew."""
    logp = target.logp(points)
    invalid = np.flatnonzero(~(logp < np.inf))
    if invalid.size:
        raise ValueError(
            f"The log-density is {logp[invalid[0]]} at {points[invalid[0]]}. "
            "It must be finite, or -inf outside its support."
        )
    return logp - proposal.logpdf(points)
