"""Finds the relabellings that take the draws to other modes of a posterior.

Bridge sampling is right for any finite group of linear maps, so no symmetry needs a proof, and it need not be exact.
A map that is found in error costs only time. One that is missed leaves its mode to the chains.
"""

from collections.abc import Iterable

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.montecarlo.bridge import LogDensity
from pymc_latent.results.evidence.relabellings import Search

_PROBES = 8  # draws at which a map is tried
_MOST_MAPS = 1000  # six regimes have 720
# The rest are differences of log-densities.
_NEGLIGIBLE = 30.0  # a mode this far below the draws has no mass
_VALLEY = 2.0  # between two modes
_FEWEST_VALLEYS = 2  # among the probes
_EXACT = 1e-6
_TIE = 0.1
_LEVEL_WEIGHT = 0.25  # a prior that is nearly symmetric changes the level of a mode more than its shape


def find_group(draws: Floats, log_density: LogDensity, searches: Iterable[Search]) -> Floats:
    """The matrices (maps, d, d) of the group that the relabellings with mass generate, the identity first."""
    probes = _Probes(draws.reshape(-1, draws.shape[-1]), log_density)
    group: Floats = np.eye(draws.shape[-1])[None]
    generators: list[Floats] = []
    left_out = []
    for matrix in _candidates(probes, searches, identity=group[0]):
        if not probes.reaches_new_mode(matrix, group):
            continue
        if (larger := _generated([*generators, matrix])) is None:
            left_out.append(matrix)
        else:
            generators, group = [*generators, matrix], larger
    if any(probes.reaches_new_mode(matrix, group) for matrix in left_out):
        warn(
            f"The log evidence may be too low: the posterior has over {_MOST_MAPS} modes that differ by labels or "
            f"signs, and only {len(group)} are counted. Identify the model, by priors on separate ranges."
        )
    return group


def _candidates(probes: "_Probes", searches: Iterable[Search], identity: Floats) -> list[Floats]:
    """The maps to other modes that the searches end in, the most symmetric first.

    Of those that tie, as where two regimes are equally frequent, the ones that relabel the most come first. They fit
    together into the smallest group.
    """
    found = {}
    for search in searches:
        rough = probes.complete(search.start.matrix, search, count=1)
        if probes.changes(rough, 1)[0] > -_NEGLIGIBLE and probes.reaches_new_mode(rough, identity[None]):
            matrix = probes.complete(rough, search, _PROBES)
            if np.array_equal(matrix @ matrix, identity):
                found[_key(matrix)] = matrix
    return sorted(
        found.values(), key=lambda matrix: (probes.asymmetry(matrix, _PROBES) // _TIE, -(matrix != identity).sum())
    )


class _Probes:
    """A few draws, and the log-density at their images."""

    def __init__(self, points: Floats, log_density: LogDensity) -> None:
        self._points = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
        self._spread = points.std(axis=0).clip(np.finfo(float).tiny)
        self._log_density, self._heights = log_density, log_density(self._points)
        self._known: dict[bytes, float] = {}

    def _at(self, points: Floats) -> Floats:
        for point in (point for point in points if _key(point) not in self._known):
            try:
                self._known[_key(point)] = self._log_density(point[None])[0]
            except ValueError:  # a filter cannot work so far from the posterior
                self._known[_key(point)] = -np.inf
        return np.array([self._known[_key(point)] for point in points])

    def changes(self, matrix: Floats, count: int) -> Floats:
        """What a map adds to the log-density of the first `count` probes."""
        with np.errstate(invalid="ignore"):
            return self._at(self._points[:count] @ matrix.T) - self._heights[:count]

    def asymmetry(self, matrix: Floats, count: int) -> float:
        """Zero for a symmetry, and small for a map that changes the log-density of each probe by about as much."""
        changes = self.changes(matrix, count)
        return float(changes.std() + _LEVEL_WEIGHT * abs(changes.mean())) if np.isfinite(changes).all() else np.inf

    def complete(self, matrix: Floats, search: Search, count: int) -> Floats:
        """Change other variables than the start's, one at a time, for as long as that lowers the asymmetry."""
        others = [other.matrix for other in search.others if other.parts.isdisjoint(search.start.parts)]
        while others and (now := self.asymmetry(matrix, count)) > _EXACT:
            best = min((other @ matrix for other in others), key=lambda option: self.asymmetry(option, count))
            if not self.asymmetry(best, count) < now - _EXACT:
                break
            matrix = best
        return matrix

    def reaches_new_mode(self, matrix: Floats, group: Floats) -> bool:
        """Whether a valley often parts the image of a probe from its nearest image under the group."""
        images, reached = self._points @ matrix.T, self._points @ group.mT
        distances = np.square((reached - images) / self._spread).sum(axis=-1)  # (maps, probes)
        nearest, heights = reached[distances.argmin(axis=0), np.arange(_PROBES)], self._at(images)
        ends = np.minimum(heights, self._at(nearest))
        parted = (heights > self._heights - _NEGLIGIBLE) & (self._at((images + nearest) / 2) < ends - _VALLEY)
        return bool(parted.sum() >= _FEWEST_VALLEYS)


def _generated(generators: list[Floats]) -> Floats | None:
    """Every product of some matrices of whole numbers, or None if there are too many."""
    group = [np.eye(len(generators[0]))]
    seen = {_key(group[0])}
    for element in group:  # which grows meanwhile
        for product in (generator @ element for generator in generators):
            if _key(product) not in seen:
                seen.add(_key(product))
                group.append(product)
        if len(group) > _MOST_MAPS:
            return None
    return np.array(group)


def _key(array: Floats) -> bytes:
    return (array + 0.0).tobytes()  # which makes -0.0 into 0.0
