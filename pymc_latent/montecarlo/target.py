"""The target density for importance sampling, accept-reject and inversion: a function or a PyMC model.

A plain log-density function and a model's posterior are wrapped so that they have the same interface.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, dict_to_dataset
from pymc.util import get_default_varnames
from scipy.special import softmax

from pymc_latent._compat import from_groups
from pymc_latent.montecarlo.block import Unconstrained, compile_at_point, turns_from
from pymc_latent.montecarlo.mode import fit_mode
from pymc_latent.montecarlo.proposal import Proposal, SciPyProposal, StudentT

_COVERAGE_PROBES = 20  # draws through which a proposal's bounds are tested
NEGLIGIBLE_MASS = 1e-4  # the share of a target that may lie closer to a bound than floating point resolves


@dataclass(frozen=True)
class Labels:
    """The coords and dims that label the variables drawn by importance sampling, accept-reject or inversion."""

    coords: dict[str, Any] = field(default_factory=dict)
    dims: dict[str, list[str]] = field(default_factory=dict)

    def posterior(self, variables: Mapping[str, np.ndarray], **attrs: Any) -> Any:
        """Return equally weighted draws (n, ...) as one chain, in the container that `pm.sample` returns."""
        chain = {name: values[None] for name, values in variables.items()}
        return from_groups({"posterior": dict_to_dataset(chain, coords=self.coords, dims=self.dims, attrs=attrs)})


class PlainTarget:
    """A density given as a vectorised function from points, (n,) or (n, d), to log-densities (n,).

    Its one variable is named `x`.
    """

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
    """A PyMC model's posterior as a density over one flat vector of its transformed free variables.

    The variables are concatenated in the model's order. A circular variable's density is periodic on the real line, so
    it is restricted to the one period around the proposal's centre, and is zero elsewhere.
    """

    def __init__(self, model: Any, owner: str) -> None:
        self._model = model
        self._block = Unconstrained(model, model.value_vars, owner)
        self._point = model.initial_point(random_seed=0)
        self.start = self._block.flatten(self._point)
        self.labels = Labels(*coords_and_dims_for_inferencedata(model))
        self.transformed = all(transform is not None for transform in self._block.transforms.values())
        self.angles = self._block.angles(self._point)
        self._middle = np.zeros(self.start.size)

    def logp(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.array([self._block.logp(flat, self._point) for flat in points])
            return np.where(turns_from(self._middle, points, self.angles).any(axis=1), -np.inf, values)

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        outputs = get_default_varnames(self._model.unobserved_value_vars, include_transformed=False)
        evaluate = compile_at_point(self._model, outputs)
        rows = [[np.array(value) for value in evaluate(self._block.insert(flat, self._point))] for flat in points]
        return {output.name: np.stack([row[index] for row in rows]) for index, output in enumerate(outputs)}

    def proposal(self, frozen: Any) -> Proposal:
        """Return a proposal for the posterior: the SciPy distribution `frozen`, or a Student-t fitted at the mode.

        The Student-t is used if `frozen` is None. A given distribution raises `IncompleteSupport` if its bounds are
        found to cut off part of the posterior. From then on, each circular variable is restricted to within π of the
        proposal's centre.
        """
        proposal: Proposal
        logp = partial(self._block.logp, point=self._point)
        if frozen is None:
            proposal = StudentT(*fit_mode(logp, self.start))
        else:
            proposal = SciPyProposal(frozen, self.start.size)
            # Where variables bound each other, the density may pass the proposal's bound only away from the start.
            with np.errstate(all="ignore"):
                for inside in (self.start, *proposal.draw(_COVERAGE_PROBES, np.random.default_rng(0))):
                    proposal.check_covers(logp, inside, self._block.label)
        self._middle = proposal.center
        return proposal


DirectTarget = PlainTarget | ModelTarget


def as_target(target: Any, owner: str) -> DirectTarget:
    """Wrap a log-density function or a PyMC model as a target for importance, rejection or inversion sampling.

    None means the enclosing model. `owner` names the calling function in error messages.
    """
    if target is None or isinstance(target, pm.Model):
        return ModelTarget(pm.modelcontext(target), owner)
    if not callable(target):
        raise TypeError(f"{owner} takes a log-density function or a PyMC model, not {type(target).__name__}.")
    return PlainTarget(target)


def log_ratios(target: DirectTarget, proposal: Proposal, points: np.ndarray) -> np.ndarray:
    """Return the log importance ratios, log(target / proposal), at points of shape (n, d) from the proposal.

    Rounding can put a draw exactly on a bound of the proposal's support, where the ratio is undefined. Such a draw gets
    weight zero (a log ratio of -inf), provided that the ratio just inside the bound shows that these draws carry a
    negligible share of the target's mass. Otherwise a `ValueError` is raised.
    """
    with np.errstate(all="ignore"):
        on_bound = ~np.isfinite(proposal.logpdf(points))
        points = np.where(on_bound[:, None], np.nextafter(points, proposal.center), points)
        logp = target.logp(points)
        ratios = np.where(logp == -np.inf, -np.inf, logp - proposal.logpdf(points))
        invalid = np.flatnonzero(~(logp < np.inf))
        if invalid.size:
            raise ValueError(
                f"The log-density is {logp[invalid[0]]} at {points[invalid[0]]}. "
                "It must be finite, or -inf outside its support."
            )
        if not (ratios < np.inf).all() or softmax(ratios)[on_bound].sum() > NEGLIGIBLE_MASS:
            raise ValueError(
                f"The proposal has no finite density at {on_bound.sum()} of its own draws, which round onto a bound "
                "or overflow, and the target has mass there. Draw the logarithm or the logit of the variable instead."
            )
    return np.where(on_bound, -np.inf, ratios)
