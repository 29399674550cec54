"""The tuning of step methods that run in Python: PyMC's and the user's own."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pymc.step_methods.metropolis import NormalProposal

from pymc_latent._compat import NestingStep
from pymc_latent.chains.step_state import StepState
from pymc_latent.steps.joined import is_pymcs

_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension (Gelman, Roberts and Gilks 1996)
_ACCEPTANCES = (0.005, 0.95)  # beyond which a rate says little about the scale
_INTERVAL = 100  # PyMC's default `tune_interval`
_UNDAMPED = 4  # intervals


def with_nested(steps: Sequence[Any]) -> Iterator[Any]:
    """Yield these steps, and those that run inside them, as in a `RandomScan`."""
    for step in flatten_steps(CompoundStep(steps)):
        yield step
        yield from with_nested(step.steps) if isinstance(step, NestingStep) else ()


def tuning_steps(steps: Sequence[Any]) -> list[Any]:
    """Return those of these steps, and of the steps inside them, that are set to tune."""
    return [step for step in with_nested(steps) if getattr(step, "tune", False) is True]


@contextlib.contextmanager
def tuning_put_back(steps: Sequence[Any]) -> Iterator[None]:
    """On leaving this context, put PyMC's steps back as they were given, and let the other steps tune again.

    Chains in other processes leave the given steps untouched, so a second fit is then the same whatever `cores` was. A
    chain in this process leaves `tune` false, and a step that is used again would keep its initial scale throughout. On
    entering, a `pm.Metropolis` that `pm.sample` has left so is set to tune.
    """
    as_given = StepState([], list(filter(is_pymcs, with_nested(steps))))
    for step in with_nested(steps):
        if type(step) is pm.Metropolis and not step.tune and step.steps_until_tune != step.tune_interval:
            _, keywords = step.__getnewargs_ex__()
            step.tune = keywords.get("tune", True)
    tuning = tuning_steps(steps)
    try:
        yield
    finally:
        for step in tuning:
            step.tune = True
        as_given.restore()


def is_default_random_walk(step: Any) -> bool:
    """Return whether a step is a `pm.Metropolis` that tunes normal proposals for continuous scalars, as by default."""
    if type(step) is not pm.Metropolis or step.any_discrete:
        return False
    return step.tune and step.tune_interval == _INTERVAL and type(step.proposal_dist) is NormalProposal


def fit_scale(step: Any, sweeps: int) -> None:
    """Move the scale of a `pm.Metropolis` towards the best acceptance rate, if it has just ended a tuning interval.

    This takes the place of PyMC's own rule, which moves the scale by a tenth at a time once 5% of the proposals are
    accepted, and is content with 20%. On a normal target, the rate is (2 / π) arctan(2 sd / scale). The correction that
    this implies is damped as the `sweeps` go on, so that the scale settles.
    """
    if step.steps_until_tune:
        return
    rate = np.clip(step.accepted_sum / _INTERVAL, *_ACCEPTANCES)
    correction = np.tan(np.pi / 2 * rate) / np.tan(np.pi / 2 * _BEST_ACCEPTANCE)
    step.scaling = step.scaling * correction ** min(1, _UNDAMPED * _INTERVAL / sweeps)
    step.steps_until_tune, step.accepted_sum[:] = _INTERVAL, 0
