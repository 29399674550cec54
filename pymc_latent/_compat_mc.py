"""Differences between PyMC 5 and 6, and between ArviZ 0.23 and 1.x, met by the Monte Carlo tools."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import arviz as az
import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_default_varnames, get_random_generator

from pymc_latent._compat import PYMC6

_ARVIZ1 = int(az.__version__.split(".")[0]) >= 1


def posterior_result(
    variables: Mapping[str, np.ndarray],
    coords: Mapping[str, Any],
    dims: Mapping[str, list[str]],
    attrs: Mapping[str, Any],
) -> Any:
    """ArviZ's container for draws of shape (chain, draw, ...), with `attrs` on its posterior group."""
    labels = {"coords": dict(coords), "dims": dict(dims)}
    if _ARVIZ1:
        result = az.from_dict({"posterior": dict(variables)}, **labels)
    else:
        result = az.from_dict(posterior=dict(variables), **labels)
    result.posterior.attrs.update(attrs)
    return result


def posterior_dataset(result: Any) -> Any:
    """The posterior group of an `InferenceData` or a `DataTree`, as a `Dataset`."""
    group = result.posterior
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def pareto_shape(log_weights: np.ndarray) -> float:
    """The Pareto k of the upper tail of independent importance weights."""
    if not _ARVIZ1:
        return float(az.psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    # This version takes pointwise log-likelihoods, which are minus the log weights.
    return float(array_stats.psislw(-log_weights)[1])


def model_labels(model: Any) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The coords and dims that `pm.sample` would put on its result."""
    return coords_and_dims_for_inferencedata(model)


def recorded_values(model: Any) -> list[Any]:
    """The variables that `pm.sample` records, as expressions of the value variables."""
    return get_default_varnames(model.unobserved_value_vars, include_transformed=False)


def compile_at_point(model: Any, outputs: Any) -> Callable[..., Any]:
    """Compile a function of all the value variables, in order. It does not check its inputs."""
    function = model.compile_fn(outputs, inputs=model.value_vars, point_fn=False, on_unused_input="ignore")
    function.trust_input = True
    return function


class ChainStep(BlockedStep):
    """A step with one hook, `start_chain`, for the start of a chain in either PyMC line.

    It leaves its arguments to `__init__`. `BlockedStep.__new__` would read the first as variables,
    overlook a positional model, and keep the whole model for pickling.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def __init__(self, vars: Iterable[Any], stats: Mapping[str, type], rng: Any) -> None:
        self.vars = list(vars)
        self.stats_dtypes = [dict(stats)]
        self.stats_dtypes_shapes: dict[str, Any] = {name: (dtype, []) for name, dtype in stats.items()}
        self.rng = get_random_generator(rng)
        self.tune = True

    def start_chain(self, tune: int, draws: int) -> None:
        """Forget the last chain. PyMC 5 does not tell the lengths, which are then zero."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.start_chain(tune, draws)

    def set_rng(self, rng: Any) -> None:
        self.setup_chain(rng, 0, 0)


class NestingStep(ChainStep):
    """A step that runs others, and passes PyMC's seeding, tuning and saved state on to them.

    It is no `CompoundStep`, since code that flattens those would discard the way it runs them.
    """

    def __init__(self, steps: Sequence[Any], stats: Mapping[str, type], rng: Any) -> None:
        self._nested = CompoundStep(steps)
        super().__init__(dict.fromkeys(self._nested.vars), stats, rng)

    def start_chain(self, tune: int, draws: int) -> None:
        (rng,) = self.rng.spawn(1)
        if PYMC6:
            self._nested.setup_chain(rng, tune, draws)
        else:
            self._nested.set_rng(rng)

    def stop_tuning(self) -> None:
        super().stop_tuning()
        self._nested.stop_tuning()

    def reset_tuning(self) -> None:
        self._nested.reset_tuning()

    @property
    def sampling_state(self) -> Any:
        return self._nested.sampling_state

    @sampling_state.setter
    def sampling_state(self, state: Any) -> None:
        self._nested.sampling_state = state


def needs_population(step: Any) -> bool:
    """Whether the step reads other chains, which PyMC arranges only for steps that it can see."""
    return isinstance(step, PopulationArrayStepShared)


def sweeps_in_fixed_order(step: Any) -> bool:
    """Whether one of PyMC's own steps may update several coordinates, always in the same order."""
    ordered = isinstance(step, pm.Slice) or not getattr(step, "shuffle_dims", True)
    scalar = len(step.vars) == 1 and all(length == 1 for length in step.vars[0].type.shape)
    return ordered and not scalar
