"""Choose the number of particles for each period from pilot runs, and measure the error that remains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids

PILOTS = 8  # posterior draws at which the filter is compared with a larger one
REFERENCE = 8  # how many times more particles that one has
FEWEST = 32
_ROUNDS = 8
_WINDOW = 8  # periods before an inaccurate one that get more particles too; as many more in each round
_BUDGET = 5e10  # of work beyond the fewest particles, for all draws together; a unit takes about a nanosecond
_PILOT_WORK = 500  # in runs of the final filter; more than the pilots take, so that a call with few draws is quick


class Tolerance(NamedTuple):
    """The largest root-mean-square error of one log score, and the largest bias of their sum."""

    each: float
    total: float


class Calibration(NamedTuple):
    """The particles in each period, and the root-mean-square error that they leave in each log score."""

    counts: Ids
    errors: Floats
    is_over_budget: bool


def total_bias(errors: Floats) -> float:
    """Return by how much the sum of log scores is too low: an unbiased density's logarithm is by half its variance."""
    return float(errors @ errors) / 2


def calibrate(
    scores: Callable[[Ids], Floats], periods: Ids, work: Floats, draws: int, most: int, tolerance: Tolerance
) -> Calibration:
    """Add particles, up to `most`, in and before the periods whose scores are inaccurate, while the budget lasts.

    `scores` runs the pilots with given counts of particles, and returns the log scores (PILOTS, observations).
    `periods` holds each observation's period, and `work` the cost of one particle in each period.
    """
    counts, allowed = np.full(work.size, FEWEST), FEWEST * work.sum() + _BUDGET / (draws + _PILOT_WORK)
    for attempt in range(1, _ROUNDS + 1):
        errors = np.sqrt(((scores(counts) - scores(REFERENCE * counts)) ** 2).mean(axis=0))
        failing = np.bincount(periods, ~(errors <= tolerance.each), work.size) > 0
        # An error often comes from earlier periods, where the particles that are needed now were lost.
        reach = attempt * _WINDOW // 2
        near = maximum_filter1d(failing, 2 * reach + 1, mode="constant", origin=1 - reach)
        everywhere = 2 if total_bias(errors[~near[periods]]) > tolerance.total / 2 else 1
        options: list[Any] = [np.where(near, 4, everywhere), np.where(near, 4, 1), np.where(near, 2, 1), everywhere]
        if not failing.any():
            options = [4] * (total_bias(errors) > 2 * tolerance.total) + [2] * (total_bias(errors) > tolerance.total)
        larger = [new for new in (np.minimum(counts * factor, most) for factor in options) if (new > counts).any()]
        affordable = [new for new in larger if new @ work <= allowed]
        if not affordable or attempt == _ROUNDS:
            break
        counts = affordable[0]
    return Calibration(counts, errors, bool(larger) and not affordable)
