"""Moves a draw from the prior uphill under its full conditional, to find a chain's start within reach of a mode."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.graph.indices import Mask
from pymc_latent.reading.variables import shifted
from pymc_latent.sweep.starts.coordinates import Coordinates, log_jacobian, unconstrained

# A step multiplies a scale, or a location's distance from its centre, by about √2.
_STEP, _MOST_STEPS = 0.35, 300
_DIP = 0.5  # a fall in log-density that ends a walk
_PLAUSIBLE = 10.0  # a fall from a peak, within which any point may be a start
_MISFIT = 0.5  # a further fall for each scalar term, which allows a location to miss the data by their sd
_PULL = 0.05  # the share of that fall that the next step must recover; with less, the point is on a plateau
_SCALE_SLACK = 3.0  # the distance from its peak, on the unconstrained scale, within which a scale may start as drawn
_NEAR_PEAK = 0.3  # the same for one that was drawn farther out
_OUTSIDE = 12.0  # the distance beyond a peak, from which an outermost chain looks for another
_FLAT = 0.01  # a likelihood's change over one step, as a share of its change all the way in, below which it is flat

# Maps points of an axis to values of the coordinates, and to what their log-density gains there.
_Axis = Callable[[Floats], tuple[Floats, Floats]]


def walk_location(c: Coordinates, state: State, drawn: Floats, centre: Floats, unit: Floats) -> None:
    """Choose a location parameter's starting value, by moving the prior draw `drawn` uphill if it is too far out.

    The start is written to `state`. It is the first point on the way to a mode of the full conditional from which a
    chain would find that mode. Steps are proportional to the distance from `centre`, and `unit` sets the smallest. A
    draw at which the likelihood is flat is not used, since a threshold beyond all the data, for example, would stay
    there.
    """
    (lower, upper), values, is_flat = c.bounds(state), c.get(state), _on_plateau(c, state, drawn)
    for profile in c.conditional:
        at = profile.positions
        axis = partial(_on_linear_axis, centre[at], unit[at], lower[at], upper[at])
        points, heights = _walk(profile.at(state), axis, first=np.arcsinh((drawn - centre) / unit)[at])
        path, fall = axis(points)[0], heights.max(axis=0) - heights
        pulled = np.diff(heights, axis=0, append=heights[-1:]) > _PULL * fall
        usable = fall <= _PLAUSIBLE + np.where(pulled, _MISFIT * profile.terms, 0)
        usable &= ~(is_flat[at] & (fall[0] <= _PLAUSIBLE))
        values[at] = np.where(usable.any(axis=0), path[usable.argmax(axis=0), np.arange(at.size)], values[at])
        c.set(state, values)


def _on_plateau(c: Coordinates, state: State, drawn: Floats) -> Mask:
    """Mark the entries whose likelihood is flat at the prior draw, though it differs at their present values."""
    present, is_flat = c.get(state), np.zeros(drawn.size, bool)
    for profile in c.likelihood:
        at, log_likelihood = profile.positions, profile.at(state)
        nearer = present + (drawn - present) * np.exp(-_STEP)
        there, one_step_in, here = (log_likelihood(x[at]) for x in (drawn, nearer, present))
        is_flat[at] = np.isfinite(here - there) & (abs(one_step_in - there) < _FLAT * abs(here - there))
    return is_flat


def walk_scale(c: Coordinates, state: State, drawn: Floats, outermost: Floats) -> Floats:
    """Return a scale parameter's starting value, near the conditional mode that is uphill from a prior draw.

    The start is the draw `drawn` if that is near the mode, and otherwise a point beside the mode. In `state`, the scale
    is left at the mode itself.

    `outermost` is -1 where the draw is in the lowest quarter of the prior, 1 where it is in the highest, and otherwise
    0. All the chains' draws may lie on one side of two modes. So an outermost chain also searches inwards from far
    outside, and takes the mode that it finds there if its density is not much lower.
    """
    (lower, upper), peak, start = c.bounds(state), c.get(state), drawn.copy()
    first = unconstrained(drawn, lower, upper) - unconstrained(peak, lower, upper)
    for profile in c.conditional:
        at, log_density = profile.positions, profile.at(state)
        axis = partial(_on_unconstrained_axis, peak[at], lower[at], upper[at])
        nearest, height = _peak_of(log_density, axis, first[at])
        top = nearest
        if outermost[at].any():
            outer, outer_height = _peak_of(log_density, axis, nearest + outermost[at] * _OUTSIDE)
            top = np.where(outer_height > height - _PLAUSIBLE, outer, nearest)
        distance, peak[at] = first[at] - top, axis(top)[0]
        same_peak = abs(top - nearest) <= 2 * _STEP
        is_near = same_peak & (abs(distance) <= _SCALE_SLACK) & (log_density(drawn[at]) > -np.inf)
        start[at] = np.where(is_near, drawn[at], axis(top + np.clip(distance, -_NEAR_PEAK, _NEAR_PEAK))[0])
        c.set(state, peak)
    return start


def climb(c: Coordinates, state: State, unit: Floats) -> None:
    """Move each entry of a variable to the nearest mode of its full conditional, unless that gains little.

    `unit` is the shortest step for a location.
    """
    (lower, upper), values = c.bounds(state), c.get(state)
    for profile in c.conditional:
        at, log_density = profile.positions, profile.at(state)
        axis: _Axis = partial(_on_unconstrained_axis, values[at], lower[at], upper[at])
        if c.is_location:
            axis = partial(_on_linear_axis, values[at], unit[at], lower[at], upper[at])
        here, gain = axis(np.zeros(at.size))
        top, height = _peak_of(log_density, axis, np.zeros(at.size))
        values[at] = np.where(height > log_density(here) + gain + _PLAUSIBLE, axis(top)[0], here)
        c.set(state, values)


def _peak_of(log_density: Callable[[Floats], Floats], axis: _Axis, first: Floats) -> tuple[Floats, Floats]:
    """Search uphill from `first` for each coordinate's nearest mode, and return its position and log-density.

    Positions are on a search scale, which `axis` maps to the variable's values. A coordinate whose density is zero all
    the way gets position 0.
    """
    points, heights = _walk(log_density, axis, first)
    highest = heights.max(axis=0)
    return np.where(highest > -np.inf, points[heights.argmax(axis=0), np.arange(first.size)], 0.0), highest


def _on_linear_axis(centre: Floats, unit: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Map positions u of the search for a location parameter's start to its values, centre + unit sinh(u).

    Equal steps in u are thus longer far from the centre. The second result is added to the log-density: it is zero
    inside the bounds, and -inf outside.
    """
    values = centre + unit * np.sinh(u)
    return values, np.where((lower < values) & (values < upper), 0.0, -np.inf)


def _on_unconstrained_axis(origin: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return the values at distance u from `origin` on the unconstrained scale, and their log Jacobians."""
    values = shifted(origin, lower, upper, u)
    return values, np.where((lower < values) & (values < upper), log_jacobian(values, lower, upper), -np.inf)


def _walk(log_density: Callable[[Floats], Floats], axis: _Axis, first: Floats) -> tuple[Floats, Floats]:
    """Step conditionally independent coordinates uphill from `first`, each until its log-density starts to fall.

    The steps are taken on a search scale, which `axis` maps to the variable's values. Where the density is zero, a
    coordinate heads for position 0. Returns the positions visited and their log-densities, both of shape (steps,
    coordinates). A coordinate's log-densities are -inf after it has stopped.
    """
    inwards = np.where(first > 0, -1.0, 1.0)
    values, gains = axis(np.array([first, first + _STEP * inwards, first - _STEP * inwards]))
    here, inner, outer = np.array([log_density(x) for x in values]) + gains
    direction = np.where(outer > np.maximum(here, inner), -inwards, inwards)
    # After the first, the points are whole steps from the origin, so that a walk cannot miss it.
    later = direction * _STEP * (np.floor(direction * first / _STEP) + np.arange(1, _MOST_STEPS)[:, None])
    path, gains = axis(points := np.vstack([first, later]))
    heights, best, going = [here], here, np.ones(first.size, bool)
    for x, gain in zip(path[1:], gains[1:], strict=True):
        height = log_density(x) + gain
        going &= height >= best - _DIP
        if not going.any():
            break
        heights.append(np.where(going, height, -np.inf))
        best = np.maximum(best, heights[-1])
    return points[: len(heights)], np.array(heights)
