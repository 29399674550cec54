"""Find the group of relabellings that map the posterior draws to the posterior's other modes.

Bridge sampling is valid with any finite group of linear maps, so a symmetry needs no proof and need not be exact. A
spurious map costs only time. If a map is missed, its mode counts only as far as the chains visited it.
"""

from collections.abc import Iterable

import numpy as np

from pymc_latent.data.notices import warn
from pymc_latent.graph.expression import Floats
from pymc_latent.montecarlo.bridge import LogDensity
from pymc_latent.results.evidence.relabellings import Search

_PROBES = 8  # the number of posterior draws at which each map is tested
_MOST_MAPS = 1000  # six regimes have 720
# The thresholds below are in units of log-density.
_NEGLIGIBLE = 30.0  # a mode this far below the draws has negligible mass
_VALLEY = 2.0  # a dip this deep between two points separates two modes
_FEWEST_VALLEYS = 2  # the number of test draws that must show such a dip
_EXACT = 1e-6
_TIE = 0.1
_LEVEL_WEIGHT = 0.25  # a nearly symmetric prior changes a mode's height more than its shape


def find_group(draws: Floats, log_density: LogDensity, searches: Iterable[Search]) -> Floats:
    """Find the posterior's label-switching and sign symmetries, so that the evidence can count every mode.

    Each symmetry is a linear map of the d parameters, which takes the posterior `draws` to an equivalent mode. The
    result stacks the matrices of the whole symmetry group, with shape (symmetries, d, d) and the identity first.
    `searches` supplies the candidate maps, which are tested against `log_density`.
    """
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
    """Find relabellings of the parameters that map the posterior draws to another mode.

    They are returned as matrices, with those closest to an exact symmetry of the log-density first. Each of `searches`
    supplies a starting map, which is greedily composed with other maps to bring it closer to a symmetry at the test
    draws `probes`. Only maps that are their own inverse are kept. Among ties, as when two regimes are equally frequent,
    maps that change more coordinates come first, because they generate the smallest group.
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
    """A few posterior draws at which candidate symmetries are tested, with a cache of log-density values."""

    def __init__(self, points: Floats, log_density: LogDensity) -> None:
        self._points = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
        self._spread = points.std(axis=0).clip(np.finfo(float).tiny)
        self._log_density, self._heights = log_density, log_density(self._points)
        self._known: dict[bytes, float] = {}

    def _at(self, points: Floats) -> Floats:
        for point in (point for point in points if _key(point) not in self._known):
            try:
                self._known[_key(point)] = self._log_density(point[None])[0]
            except ValueError:  # the quadrature filter can fail this far from the posterior
                self._known[_key(point)] = -np.inf
        return np.array([self._known[_key(point)] for point in points])

    def changes(self, matrix: Floats, count: int) -> Floats:
        """Return how much a candidate relabelling changes the log-density at each of `count` posterior draws.

        `matrix` is the relabelling, as a linear map of the unconstrained parameters. It is applied to the first `count`
        of the stored test draws. An exact symmetry of the posterior gives zeros.
        """
        with np.errstate(invalid="ignore"):
            return self._at(self._points[:count] @ matrix.T) - self._heights[:count]

    def asymmetry(self, matrix: Floats, count: int) -> float:
        """Measure how far the map `matrix` is from a symmetry of the log-density, at the first `count` test draws.

        The result is zero for an exact symmetry, and small if the map shifts every log-density by about the same
        amount.
        """
        changes = self.changes(matrix, count)
        return float(changes.std() + _LEVEL_WEIGHT * abs(changes.mean())) if np.isfinite(changes).all() else np.inf

    def complete(self, matrix: Floats, search: Search, count: int) -> Floats:
        """Extend a label or sign switch of some parameters to others, so that it better preserves the posterior.

        For example, swapping two regimes' means is a symmetry only if their variances are swapped too. `matrix` is the
        switch so far, as a linear map of the unconstrained parameters. It is composed greedily with the candidate maps
        in `search.others`, for as long as that reduces the change that it makes to the log-density at the first `count`
        test draws. Candidates that act on the same variables as the initial switch, `search.start`, are not used.
        """
        others = [other.matrix for other in search.others if other.parts.isdisjoint(search.start.parts)]
        while others and (now := self.asymmetry(matrix, count)) > _EXACT:
            best = min((other @ matrix for other in others), key=lambda option: self.asymmetry(option, count))
            if not self.asymmetry(best, count) < now - _EXACT:
                break
            matrix = best
        return matrix

    def reaches_new_mode(self, matrix: Floats, group: Floats) -> bool:
        """Return whether a candidate symmetry of the posterior leads to a mode that the known ones miss.

        `matrix` is the candidate, a linear map of the parameters, and `group` is a stack of the known symmetries'
        matrices. All are applied to a few posterior draws. The mode is new if, for several draws, the image under
        `matrix` has a non-negligible density, and the log-density dips midway between that image and the nearest image
        under the group.
        """
        images, reached = self._points @ matrix.T, self._points @ group.mT
        distances = np.square((reached - images) / self._spread).sum(axis=-1)  # (maps, probes)
        nearest, heights = reached[distances.argmin(axis=0), np.arange(_PROBES)], self._at(images)
        ends = np.minimum(heights, self._at(nearest))
        parted = (heights > self._heights - _NEGLIGIBLE) & (self._at((images + nearest) / 2) < ends - _VALLEY)
        return bool(parted.sum() >= _FEWEST_VALLEYS)


def _generated(generators: list[Floats]) -> Floats | None:
    """Return all distinct products of the integer matrices `generators`, that is, the group that they generate.

    Each matrix is a relabelling of the parameters, such as a swap of two regimes, so the group lists all the
    relabellings that can be composed from them. The result has shape (elements, d, d), with the identity first. It is
    None if the group has more than `_MOST_MAPS` elements.
    """
    group = [np.eye(len(generators[0]))]
    seen = {_key(group[0])}
    for element in group:  # the list grows during the loop
        for product in (generator @ element for generator in generators):
            if _key(product) not in seen:
                seen.add(_key(product))
                group.append(product)
        if len(group) > _MOST_MAPS:
            return None
    return np.array(group)


def _key(array: Floats) -> bytes:
    return (array + 0.0).tobytes()  # adding 0.0 turns -0.0 into 0.0
