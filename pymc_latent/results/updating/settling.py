"""Decides how many sweeps the states need after the data have changed, where no single draw of them is exact.

Every posterior draw makes the same sweeps from its own earlier states, so together they show how far an entry's mean
still moves, and how fast a draw forgets its start. If the mean has moved by d in the last k sweeps, and a
draw has the correlation r with itself k sweeps earlier, then a bias of about d r / (1 - r) is left. The sweeps go on,
with a growing k, until that is within the Monte Carlo error of the draws, and d itself could be chance,
as could the change in the spread.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Ids, Mask

_FEWEST_DRAWS, _SWEEPS_OF_FEW = 100, 50  # fewer draws show nothing, and get this many sweeps
_WATCHED = 16  # entries of a variable, of each kind: new, most shifted, and evenly spaced
_ROWS_FOR_SCALE = 100
_FEWEST_MOVES = 30  # draws in which an entry must change for its correlation to be estimated
_MOST_CORRELATION = 0.99
_ROUNDING = 1e-6  # in standard deviations; a rejected move may still change the last digits
_LEAST_BIAS = 0.03  # in standard deviations; it is allowed however many draws there are
_BIAS_ERRORS, _DRIFT_ERRORS = 2.0, 4.5  # standard errors of a mean that the bias and d may reach


def settle(sweep: Callable[[int], None], states: Mapping[str, Floats], new: Mapping[str, Mask], most: int) -> list[str]:
    """Sweep until the states have settled, or for `most` sweeps. Return the names of any that have not.

    `sweep(k)` moves every draw on by k sweeps, which changes the arrays `states` (draws, entries) in place. `new` marks
    the entries of each that had no earlier draws.
    """
    if len(next(iter(states.values()))) < _FEWEST_DRAWS:
        sweep(min(_SWEEPS_OF_FEW, most))
        return []
    means = {name: values.mean(axis=0) for name, values in states.items()}
    sweep(1)
    watched = {name: _watched(values, means[name], new[name]) for name, values in states.items()}
    names = np.array([name for name, entries in watched.items() for _ in entries])

    def snapshot() -> Floats:
        return np.hstack([states[name][:, entries] for name, entries in watched.items()])

    first = origin = snapshot()
    sweep(1)
    middle, done, spacing, was_far = snapshot(), 2, 1, False
    while True:  # the tests come after 3, 4, 6, 8, 12, 16, ... sweeps
        sweep(spacing)
        last, done = snapshot(), done + spacing
        may_be_biased, is_drifting = _compare(first, middle, last)
        is_far = is_drifting | _is_held_back(origin, last)
        unsettled = may_be_biased | is_far
        # The last few draws to come in from a far start escape one test, so a second must confirm it.
        if not (unsettled.any() or was_far) or done >= most:
            return list(dict.fromkeys(names[unsettled].tolist()))
        was_far = bool(is_far.any())
        if done == 4 * spacing:
            middle, spacing = last, 2 * spacing
        else:
            first, middle = middle, last


def _watched(values: Floats, earlier_means: Floats, new: Mask) -> Ids:
    """Choose the entries of a variable to watch, given its draws (draws, entries) after a first sweep."""
    spread = values[:: len(values) // _ROWS_FOR_SCALE].std(axis=0)
    shifts = np.abs(values.mean(axis=0) - earlier_means) / np.where(spread > 0, spread, np.inf)
    evenly = np.linspace(0, shifts.size - 1, _WATCHED).astype(int)
    return np.unique(np.r_[np.flatnonzero(new)[-_WATCHED:], np.argsort(shifts)[-_WATCHED:], evenly])


def _allowed_bias(draws: Floats) -> Floats:
    return max(_BIAS_ERRORS / np.sqrt(len(draws)), _LEAST_BIAS) * draws.std(axis=0)


def _is_held_back(origin: Floats, last: Floats) -> Mask:
    """Mark the continuous entries whose mean or spread is biased by the draws in which they have not moved at all.

    A start far in a tail can reject move after move, and so shows neither drift nor correlation.
    """
    stays = (np.abs(last - origin) <= _ROUNDING * last.std(axis=0)) & (last % 1 != 0)
    errors = last - last.mean(axis=0)
    is_biased = (np.abs(((x - x.mean(axis=0)) * stays).mean(axis=0)) > _allowed_bias(x) for x in (errors, errors**2))
    return np.logical_or(*is_biased)


@np.errstate(all="ignore")
def _compare(first: Floats, middle: Floats, last: Floats) -> tuple[Mask, Mask]:
    """Mark the entries that may still be biased, and those whose mean or spread plainly still changes.

    The arguments are their draws (draws, entries) at three evenly spaced sweeps.
    """
    count = len(last)
    low, centre, high = np.quantile(last[:: count // _ROWS_FOR_SCALE], [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high > low, high - low, 1.0)
    first, middle, last = (np.arctan((x - centre) / scale) for x in (first, middle, last))  # which tames heavy tails
    early, late = middle - first, last - middle
    drift = np.abs(late.mean(axis=0))
    # For a stationary AR(1), successive increments have the correlation -(1 - r) / 2.
    r = (1 + 2 * (early * (late - late.mean(axis=0))).mean(axis=0) / late.var(axis=0)).clip(0, _MOST_CORRELATION)
    is_biased = drift * r / (1 - r) > _allowed_bias(last)
    changes = np.array([late, np.abs(last) - np.abs(middle)])
    is_drifting = (np.abs(changes.mean(axis=1)) > _DRIFT_ERRORS * changes.std(axis=1) / np.sqrt(count)).any(axis=0)
    moves = np.count_nonzero(late, axis=0) >= _FEWEST_MOVES
    return is_biased & moves if moves.any() else last.std(axis=0) > 0, is_drifting & moves
