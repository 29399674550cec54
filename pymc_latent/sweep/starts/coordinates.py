"""One variable's coordinates: their quantiles under its prior, and walks from there towards the data."""

from collections.abc import Callable

import numpy as np

from pymc_latent.graph.evaluate import State
from pymc_latent.graph.expression import Floats
from pymc_latent.reading.model import Structure
from pymc_latent.reading.variables import count_states, shifted
from pymc_latent.sweep.starts.profiles import Profile, coordinates_of, profiles
from pymc_latent.terms.density import Density
from pymc_latent.terms.term import Variable

# A prior is tabulated at these distances from its centre, on the unconstrained scale. An improper one ends with them.
_DISTANCES = 2.0 ** np.arange(-36, 40, 2 / 3)
_FARTHEST_LOG = 70.0  # the same limit, where that scale is logarithmic

# A step of a walk multiplies a scale, or a location's distance from its centre, by about √2.
_STEP, _MOST_STEPS = 0.35, 300
_DIP = 0.5  # a fall in log-density that ends a walk
_PLAUSIBLE = 10.0  # a fall from a peak, within which any point may be a start
_MISFIT = 0.5  # a further fall for each scalar term, which allows a location to miss the data by their sd
_PULL = 0.05  # the share of that fall that the next step must recover; with less, the point is on a plateau
_SCALE_SLACK = 3.0  # the distance from its peak, on the unconstrained scale, within which a scale may start


class Coordinates:
    """A variable with the profiles of its `prior` and of its full `conditional`. Either is empty if it has none.

    A *location* is free to take either sign. Any other continuous coordinate is treated as a *scale*, on its
    unconstrained axis.
    """

    def __init__(self, structure: Structure, variable: Variable) -> None:
        graph, self.variable, self.leaves = structure.graph, variable, coordinates_of(variable)
        own = Density.of(graph, *(term.density for term in structure.own_terms(variable)))
        self.prior, self._count = profiles(variable, own), count_states(structure.translator, variable.rv)
        self.conditional = profiles(variable, structure.density) if variable.continuous and self.prior else []
        self.is_location = not variable.chart and bool(
            (variable.lower.value < 0).all() and (variable.upper.value > 0).all()
        )
        others = structure.leaves(v for v in structure.variables if v is not variable)
        self.has_parents = bool(np.isin(others.ids, graph.ancestors(own.nodes)).any())

    def get(self, state: State) -> Floats:
        chart = self.variable.chart
        if chart:
            state[chart.free] = state.evaluate(chart.forward)
        return state[self.leaves]

    def set(self, state: State, values: Floats) -> None:
        state[self.leaves] = values
        if chart := self.variable.chart:
            state[chart.leaves] = state.evaluate(chart.backward)

    def _bounds(self, state: State) -> Floats:
        """Lower and upper: (2, coordinates)."""
        variable = self.variable
        if variable.chart or not variable.continuous:
            return np.array([[-np.inf], [np.inf]]).repeat(self.leaves.size, axis=1)
        bounds = state.graph.join([variable.lower, variable.upper])
        return (bounds.value if bounds.known.all() else state.evaluate(bounds)).reshape(2, -1)

    def _offsets(self) -> Floats:
        variable, distances = self.variable, _DISTANCES
        if not variable.continuous:
            distances = np.unique(np.ceil(distances))
        elif variable.chart and variable.chart.periodic:
            distances = np.linspace(0, np.pi, 20)[1:]
        elif variable.chart or variable.bounded:
            distances = distances[distances < _FARTHEST_LOG]
        return np.r_[-distances[::-1], 0, distances]

    def quantile_function(self, state: State, centre: Floats) -> Callable[[Floats], Floats]:
        """Tabulate each coordinate's prior around `centre`, given the state, and return the quantile function."""
        present, (lower, upper), offsets = self.get(state), self._bounds(state), self._offsets()
        edges = np.r_[offsets[0], (offsets[1:] + offsets[:-1]) / 2, offsets[-1]]
        grid = shifted(centre, lower, upper, offsets[:, None])  # (offsets, coordinates)
        log_mass = np.log(np.diff(edges))[:, None] + _log_jacobian(grid, lower, upper)
        if self._count:  # a categorical's density is read for its states alone
            log_mass[(grid < 0) | (grid >= self._count)] = -np.inf
        for profile in self.prior:
            log_prior = profile.at(state)
            log_mass[:, profile.positions] += [log_prior(values) for values in grid[:, profile.positions]]
            self.set(state, present)
        mass = np.nan_to_num(np.exp(log_mass - log_mass.max(axis=0)))
        cumulative = np.vstack([np.zeros(centre.size), mass.cumsum(axis=0) / mass.sum(axis=0)])  # (edges, coordinates)

        def quantiles(levels: Floats) -> Floats:
            cell, column = np.maximum((cumulative < levels).sum(axis=0) - 1, 0), np.arange(centre.size)
            below, above = cumulative[cell, column], cumulative[cell + 1, column]
            offset = np.nan_to_num(edges[cell] + (levels - below) / (above - below) * np.diff(edges)[cell])
            return shifted(centre, lower, upper, offset if self.variable.continuous else np.round(offset))

        return quantiles

    def walk_location(self, state: State, drawn: Floats, centre: Floats, unit: Floats) -> None:
        """Walk uphill from a draw of the prior, and stop at the first point from which a chain would find the peak.

        Steps are in proportion to the distance from `centre`, down to `unit`.
        """
        bounds, values = self._bounds(state), self.get(state)
        for profile in self.conditional:
            at = profile.positions
            first = np.arcsinh((drawn[at] - centre[at]) / unit[at])
            path, heights = _walk(
                profile, state, first, lambda u, at=at: centre[at] + unit[at] * np.sinh(u), bounds[:, at]
            )
            fall = heights.max(axis=0) - heights
            pulled = np.diff(heights, axis=0, append=heights[-1:]) > _PULL * fall
            usable = fall <= _PLAUSIBLE + np.where(pulled, _MISFIT * profile.terms, 0)
            values[at] = np.where(usable.any(axis=0), path[usable.argmax(axis=0), np.arange(at.size)], values[at])
            self.set(state, values)

    def walk_scale(self, state: State, drawn: Floats) -> Floats:
        """Walk uphill from a draw of the prior, and leave the state at the first peak. Return a start near that."""
        bounds, values, start = self._bounds(state), self.get(state), drawn.copy()
        for profile in self.conditional:
            at, (lower, upper) = profile.positions, bounds[:, profile.positions]
            first = _unconstrained(drawn[at], lower, upper) - _unconstrained(values[at], lower, upper)
            path, heights = _walk(
                profile,
                state,
                first,
                lambda u, at=at: shifted(values[at], *bounds[:, at], u),
                bounds[:, at],
                jacobian=True,
            )
            peak = np.where(heights.max(axis=0) > -np.inf, path[heights.argmax(axis=0), np.arange(at.size)], values[at])
            start[at] = np.clip(drawn[at], *(shifted(peak, lower, upper, side * _SCALE_SLACK) for side in (-1, 1)))
            start[at], values[at] = np.where(heights[0] > -np.inf, start[at], peak), peak
            self.set(state, values)
        return start


def _walk(
    profile: Profile,
    state: State,
    first: Floats,
    place: Callable[[Floats], Floats],
    bounds: Floats,
    jacobian: bool = False,
) -> tuple[Floats, Floats]:
    """Walk each coordinate uphill from `first`, on an axis that `place` maps to its values.

    Returns the values and their log-densities, both (steps, coordinates). The second are -inf once a walk has ended.
    Where the density is zero, the walk heads for the axis's origin.
    """
    log_density, (lower, upper) = profile.at(state), bounds

    def weighed(u: Floats) -> tuple[Floats, Floats]:
        values = place(u)
        inside = (lower < values) & (values < upper)
        return values, np.where(inside, _log_jacobian(values, lower, upper) if jacobian else 0.0, -np.inf)

    inwards = np.where(first > 0, -1.0, 1.0)
    here, inner, outer = (
        log_density(x) + w for x, w in zip(*weighed(first + _STEP * inwards * [[0], [1], [-1]]), strict=True)
    )
    direction = np.where(outer > np.maximum(here, inner), -inwards, inwards)
    # After the first, the points are whole steps from the origin, so that a walk cannot miss it.
    later = direction * _STEP * (np.floor(direction * first / _STEP) + np.arange(1, _MOST_STEPS)[:, None])
    path, weights = weighed(np.vstack([first, later]))
    heights, best, going = [here], here, np.ones(first.size, bool)
    for values, weight in zip(path[1:], weights[1:], strict=True):
        height = log_density(values) + weight
        going &= height >= best - _DIP
        if not going.any():
            break
        heights.append(np.where(going, height, -np.inf))
        best = np.maximum(best, heights[-1])
    return path[: len(heights)], np.array(heights)


def _unconstrained(x: Floats, lower: Floats, upper: Floats) -> Floats:
    logs = np.where(lower > -np.inf, np.log(x - lower), 0) - np.where(upper < np.inf, np.log(upper - x), 0)
    return np.where((lower == -np.inf) & (upper == np.inf), x, logs)


def _log_jacobian(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Of the map from the unconstrained scale, up to a constant."""
    return np.where(lower > -np.inf, np.log(x - lower), 0) + np.where(upper < np.inf, np.log(upper - x), 0)
