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
    """Choose a location parameter's starting value, by moving a prior draw uphill until the data fit plausibly.

    The draw `drawn` climbs its full conditional towards a mode. The start is the first point on the way from which a
    chain would find that mode, so that different chains stay dispersed. It is written to `state`. Steps are
    proportional to the distance from `centre`, and `unit` sets the smallest step.

    A draw at which the likelihood is flat is not used, since a chain could stay there. An example is a threshold beyond
    all the data.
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
    """Mark the entries of a prior draw at which the likelihood is flat, so that a chain started there would stick.

    An example is a threshold beyond all the data. An entry of `drawn` is marked if a step towards the variable's
    current value in `state` changes the log-likelihood by only a tiny fraction of the whole difference between the two
    points.
    """
    present, is_flat = c.get(state), np.zeros(drawn.size, bool)
    for profile in c.likelihood:
        at, log_likelihood = profile.positions, profile.at(state)
        nearer = present + (drawn - present) * np.exp(-_STEP)
        there, one_step_in, here = (log_likelihood(x[at]) for x in (drawn, nearer, present))
        is_flat[at] = np.isfinite(here - there) & (abs(one_step_in - there) < _FLAT * abs(here - there))
    return is_flat


def walk_scale(c: Coordinates, state: State, drawn: Floats, outermost: Floats) -> Floats:
    """Choose a chain's starting value for a scale parameter, by climbing from a prior draw to a conditional mode.

    The start is the prior draw `drawn` if that is already near the mode, and otherwise a point beside the mode. In the
    model's current values `state`, the parameter is left at the mode itself. `c` gives the parameter's bounds and full
    conditional.

    If the conditional has two modes, all the chains' draws might climb to the same one. So a chain that drew from a
    tail of the prior also climbs from much further out in that tail, and takes the mode that it finds there if its
    density is not much lower. `outermost` is -1 for entries drawn in the lowest quarter of the prior, 1 for those in
    the highest, and otherwise 0.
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
    """Improve a chain's start by moving each entry of a variable to the nearest mode of its full conditional.

    `c` describes the variable, and `state` is changed in place. An entry stays where it is if the move would raise its
    log-density by no more than `_PLAUSIBLE`. For a variable that can take either sign, `unit` is the shortest step of
    the search in each entry.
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
    """Search uphill for the nearest mode of each of several conditionally independent coordinates.

    The search serves to choose starting values. It moves on a transformed scale, which `axis` maps to the variable's
    values, and it begins at the positions `first`. Return each mode's position on that scale, and its log-density. A
    coordinate whose density is zero at every point tried gets the position 0.
    """
    points, heights = _walk(log_density, axis, first)
    highest = heights.max(axis=0)
    return np.where(highest > -np.inf, points[heights.argmax(axis=0), np.arange(first.size)], 0.0), highest


def _on_linear_axis(centre: Floats, unit: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Map a search coordinate u to values of a location parameter, centre + unit sinh(u).

    The search for a chain's starting value steps along u, so its steps grow longer far from `centre`. Returns the
    parameter's values, and a penalty to add to their log-density: zero between `lower` and `upper`, and -inf elsewhere.
    """
    values = centre + unit * np.sinh(u)
    return values, np.where((lower < values) & (values < upper), 0.0, -np.inf)


def _on_unconstrained_axis(origin: Floats, lower: Floats, upper: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Shift bounded values `origin` by u on the unconstrained scale, and return the results and log Jacobians.

    `lower` and `upper` are the bounds. The log Jacobian is -inf for a result that is not strictly between them.
    """
    values = shifted(origin, lower, upper, u)
    return values, np.where((lower < values) & (values < upper), log_jacobian(values, lower, upper), -np.inf)


def _walk(log_density: Callable[[Floats], Floats], axis: _Axis, first: Floats) -> tuple[Floats, Floats]:
    """Hill-climb the log-densities of several conditionally independent scalars, to find a chain's starting values.

    Each scalar has its own one-dimensional search, and all the searches take their steps together. They run on a
    transformed scale, which `axis` maps to the variable's values, and begin at the points `first` on that scale. A
    search stops when its log-density starts to fall. Where the density is zero, it heads for 0 on the transformed
    scale.

    Returns the points visited and their log-densities, both of shape (steps, scalars). A scalar's log-densities are
    -inf after its search has stopped.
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
