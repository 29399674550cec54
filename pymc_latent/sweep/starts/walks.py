"""Walks from a draw of the prior towards the data: uphill under a full conditional, and never across a valley."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.variables import shifted
from pymc_latent.sweep.starts.coordinates import Coordinates, log_jacobian, unconstrained

# A step multiplies a scale, or a location's distance from its centre, by about √2.
_STEP, _MOST_STEPS = 0.35, 300
_DIP = 0.5  # a fall in log-density that ends a walk
_PLAUSIBLE = 10.0  # a fall from a peak, within which any point may be a start
_MISFIT = 0.5  # a further fall for each scalar term, which allows a location to miss the data by their sd
_PULL = 0.05  # the share of that fall that the next step must recover; with less, the point is on a plateau
_SCALE_SLACK = 3.0  # the distance from its peak, on the unconstrained scale, within which a scale may start

# Maps points of an axis to values of the coordinates, and to what their log-density gains there.
_Axis = Callable[[Floats], tuple[Floats, Floats]]


def walk_location(c: Coordinates, state: State, drawn: Floats, centre: Floats, unit: Floats) -> None:
    """Set a location to the first point of its walk from which a chain would find the peak.

    Steps are in proportion to the distance from `centre`, down to `unit`.
    """
    (lower, upper), values = c.bounds(state), c.get(state)
    for profile in c.conditional:
        at = profile.positions
        axis = partial(_on_linear_axis, centre[at], unit[at], lower[at], upper[at])
        path, heights = _walk(profile.at(state), axis, first=np.arcsinh((drawn - centre) / unit)[at])
        fall = heights.max(axis=0) - heights
        pulled = np.diff(heights, axis=0, append=heights[-1:]) > _PULL * fall
        usable = fall <= _PLAUSIBLE + np.where(pulled, _MISFIT * profile.terms, 0)
        values[at] = np.where(usable.any(axis=0), path[usable.argmax(axis=0), np.arange(at.size)], values[at])
        c.set(state, values)


def walk_scale(c: Coordinates, state: State, drawn: Floats) -> Floats:
    """Set a scale to the peak of its walk, and return the point near that peak which is closest to the draw."""
    (lower, upper), peak, start = c.bounds(state), c.get(state), drawn.copy()
    first = unconstrained(drawn, lower, upper) - unconstrained(peak, lower, upper)
    for profile in c.conditional:
        at = profile.positions
        axis = partial(_on_unconstrained_axis, peak[at], lower[at], upper[at])
        path, heights = _walk(profile.at(state), axis, first[at])
        peak[at] = np.where(heights.max(axis=0) > -np.inf, path[heights.argmax(axis=0), np.arange(at.size)], peak[at])
        start[at] = np.where(heights[0] > -np.inf, drawn[at], peak[at])
        c.set(state, peak)
    return np.clip(start, shifted(peak, lower, upper, -_SCALE_SLACK), shifted(peak, lower, upper, _SCALE_SLACK))


def _on_linear_axis(centre: Floats, unit: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    values = centre + unit * np.sinh(u)
    return values, np.where((lower < values) & (values < upper), 0.0, -np.inf)


def _on_unconstrained_axis(origin: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    values = shifted(origin, lower, upper, u)
    return values, np.where((lower < values) & (values < upper), log_jacobian(values, lower, upper), -np.inf)


def _walk(log_density: Callable[[Floats], Floats], axis: _Axis, first: Floats) -> tuple[Floats, Floats]:
    """Walk independent coordinates uphill from `first`. Where the density is zero, a walk heads for the axis's origin.

    Returns the values and their log-densities, both (steps, coordinates). The second are -inf once a walk has ended.
    """
    inwards = np.where(first > 0, -1.0, 1.0)
    values, gains = axis(np.array([first, first + _STEP * inwards, first - _STEP * inwards]))
    here, inner, outer = np.array([log_density(x) for x in values]) + gains
    direction = np.where(outer > np.maximum(here, inner), -inwards, inwards)
    # After the first, the points are whole steps from the origin, so that a walk cannot miss it.
    later = direction * _STEP * (np.floor(direction * first / _STEP) + np.arange(1, _MOST_STEPS)[:, None])
    path, gains = axis(np.vstack([first, later]))
    heights, best, going = [here], here, np.ones(first.size, bool)
    for x, gain in zip(path[1:], gains[1:], strict=True):
        height = log_density(x) + gain
        going &= height >= best - _DIP
        if not going.any():
            break
        heights.append(np.where(going, height, -np.inf))
        best = np.maximum(best, heights[-1])
    return path[: len(heights)], np.array(heights)
